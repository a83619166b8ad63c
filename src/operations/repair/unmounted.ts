/** Repairs a store that is not mounted. If it has new damage, it is rebuilt into a new file, which then takes its place. */
import { existsSync, rmSync, statSync } from 'node:fs';
import { sha256Hex } from '../../encoding/sha256.js';
import { isSameHead, type SignedHead } from '../../format/head.js';
import { diskSpaceOf } from '../../mounts/disk.js';
import { headToRebuild, mendFromCopies } from '../../remote/repair.js';
import { ReplicaRows } from '../../remote/replica-rows.js';
import { rebuild } from '../../store/rebuild.js';
import { Scanner } from '../../store/scan/scanner.js';
import { explain, isDamage } from '../../store/sqlite/connection.js';
import { intentLogPath, removeStoreFile, repairPath } from '../../store/sqlite/file.js';
import { formatInHeader } from '../../store/sqlite/header.js';
import { WriterLock } from '../../store/sqlite/lock.js';
import { MIGRATIONS, refuseNewerFormat } from '../../store/sqlite/schema.js';
import { swapIn } from '../../store/sqlite/swap.js';
import { Store } from '../../store/store.js';
import { faultsMetBy, type Verification } from '../../upkeep/checks/verify.js';
import { DamageError, NoSpaceError, UnableError, flatten } from '../../util/errors.js';
import { percent } from '../../util/job.js';
import { isStateFile } from '../../util/state-directory.js';
import { anchorsAt, loadVolume } from '../../volume/opening/open.js';
import { assembleWriter } from '../assemble.js';
import { isRecorded, mend, objectionTo, verifying, type Outcome, type RepairPlan } from './mend.js';

/** The room that a new file needs besides that of the old one: for its WAL, and for second copies that the old one lacked. */
const ROOM = { bytes: 16 * 2 ** 20, share: 1.05 };

export interface Repaired extends Partial<Outcome> {
  readonly healed: number;
  readonly bytes: number;
  /** Where the damaged file is now, if the store was rebuilt. */
  readonly keptAs?: string;
}

function bytesOf(path: string): number {
  return statSync(path).size + (statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0);
}

/** Reads the store, and throws at its first damage that no repair has recorded. Resolves to undefined if work is left all the same. */
async function checkSound(plan: RepairPlan): Promise<Repaired | undefined> {
  const { path, frontend, source } = plan;
  const stopIf = (isDamaged: unknown): void => {
    if (isDamaged) throw new DamageError(`${path} is damaged`);
  };
  stopIf((formatInHeader(path) ?? 0) > MIGRATIONS.length);
  const store = await Store.openToRead(path, { rescue: {}, readsAhead: true });
  try {
    if (store.mode.fetchesOnDemand) {
      stopIf(await store.structuralFault());
      throw new UnableError(
        'this is a cache, which mends itself as it is read; flexfs push --repair from a sound store mends its remote',
      );
    }
    const volume = await loadVolume(store, { unlock: frontend.unlock('optional') });
    stopIf(headToRebuild(store, source).fault);
    const stopAtDamage = ({ lost }: Verification) =>
      stopIf(lost.hasUnrecorded || faultsMetBy(volume).length > 0);
    const verification = await verifying(volume, plan, 'Checking', stopAtDamage);
    stopAtDamage(verification);
    stopIf(verification.findings.some(({ isHarmless }) => isHarmless));
    if (!isRecorded(volume.head, null) || existsSync(intentLogPath(path))) return undefined;
    const obstacle = objectionTo(volume, path);
    return { healed: 0, bytes: 0, volumeId: volume.head.volumeId, verification, obstacle };
  } finally {
    await store.close();
  }
}

async function chooseHead({ path, source }: RepairPlan): Promise<SignedHead> {
  const store = await Store.scan(path);
  try {
    const format = formatInHeader(path) ?? 0;
    // A store of a newer format has no bundle of this one for its head, so one that has is merely damaged.
    const [row, copy] = (format > MIGRATIONS.length && store.rescuer?.heads()) || [];
    if (!(row && copy && isSameHead(row, copy))) refuseNewerFormat(path, format);
    return headToRebuild(store, source).signed;
  } finally {
    await store.close();
  }
}

/** Mends the store at `file`, with the pages of the damaged one and the replica at hand. */
async function mendFile(file: string, plan: RepairPlan): Promise<Repaired> {
  const { path, source, frontend, job } = plan;
  const replica = source && new ReplicaRows(source.remote.access, frontend.notify);
  const store = await Store.openToWrite(file, {
    rescue: { file: path, replica },
    readsAhead: true,
    warn: frontend.notify,
  });
  try {
    const first = await mendFromCopies(store, source, job);
    const rest = await mend(store, plan);
    job.setProgress(() => 'Writing the second copies');
    await store.finish();
    if (store.hasLeftWal && file !== path)
      throw new UnableError(`cannot finish writing ${file}; nothing was changed`);
    return { ...rest, healed: first.healed + rest.healed, bytes: first.bytes + rest.bytes };
  } finally {
    replica?.close();
    await store.close();
  }
}

async function rebuildAndSwap(plan: RepairPlan): Promise<Repaired> {
  const { path, job, tick } = plan;
  const [head, to, isCache, total] = [
    await chooseHead(plan),
    repairPath(path, 'building'),
    isStateFile(path),
    bytesOf(path),
  ];
  const scanner = new Scanner(path, { readsAhead: true });
  let done = 0;
  job.setProgress(() => `Rebuilding: ${percent(done, total)}`);
  try {
    const onProgress = (bytes: number) => ((done = bytes), tick());
    const isAnchored = anchorsAt(path).at(0)?.headHash === sha256Hex(head.body);
    const keepsLaterRows = !isAnchored || existsSync(intentLogPath(path));
    const mended = await rebuild(
      { from: path, to, scanner, head, isCache, keepsLaterRows, onProgress },
      async (copied) => {
        const rest: Repaired = isCache ? { healed: 0, bytes: 0 } : await mendFile(to, plan);
        return { ...rest, healed: rest.healed + copied.rows, bytes: rest.bytes + copied.bytes };
      },
    );
    const fault = mended.verification?.findings.find(({ isHarmless }) => isHarmless);
    if (fault)
      throw new DamageError(
        `the rebuilt file is damaged too (${fault.reason}); copy the store to another disk, and run flexfs repair there`,
      );
    return { ...mended, keptAs: swapIn(path) };
  } finally {
    scanner.close();
    removeUnfinished(path);
  }
}

function removeUnfinished(path: string): void {
  removeStoreFile(repairPath(path, 'building'));
  rmSync(`${repairPath(path, 'building')}-lock`, { force: true });
}

/** The bytes that the disk lacks for a rebuild. */
function lackOfRoom(path: string): number {
  return Math.max(0, ROOM.share * bytesOf(path) + ROOM.bytes - diskSpaceOf(path).free);
}

async function hasSoundStructure(path: string): Promise<boolean> {
  const store = await Store.openToRead(path);
  return (await store.structuralFault().finally(() => store.close())) === undefined;
}

/** Resolves to undefined if the store is to be mended where it is. */
async function checkOrRebuild(plan: RepairPlan): Promise<Repaired | undefined> {
  const { path, frontend } = plan;
  removeUnfinished(path);
  try {
    return await checkSound(plan);
  } catch (error) {
    if (!isDamage(error)) throw explain(error);
  }
  const lack = lackOfRoom(path);
  if (lack === 0) return rebuildAndSwap(plan);
  const message = `rebuilding ${path} needs ${Math.ceil(lack / 2 ** 20)} MiB more room on its disk`;
  if (!(await hasSoundStructure(path).catch(() => false)))
    throw new NoSpaceError(
      message,
      'free that, or copy the store to a larger disk and run flexfs repair there',
    );
  frontend.notify(`${message}, so it is mended where it is`);
  return undefined;
}

/** Opens the store as any writer does, which moves its anchor and clears away an intent log. Resolves to the reason if that fails. */
async function moveAnchor({ path, frontend }: RepairPlan): Promise<string | undefined> {
  try {
    const writer = await assembleWriter(path, { adopt: false, unlock: frontend.unlock('optional') });
    writer.notices.forEach(frontend.notify);
    return await writer.close();
  } catch (error) {
    return flatten(error).message;
  }
}

export async function repairUnmounted(plan: RepairPlan): Promise<Repaired> {
  const lock = WriterLock.take(plan.path);
  const repaired =
    (await checkOrRebuild(plan).finally(() => lock.release())) ?? (await mendFile(plan.path, plan));
  if (!repaired.removed || repaired.obstacle) return repaired;
  return { ...repaired, obstacle: await moveAnchor(plan) };
}
