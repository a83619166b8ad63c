/** How front ends repair a store, whether it is mounted or not. */
import { Losses } from '../../format/losses.js';
import { connect } from '../../remote/connect.js';
import { fetchHead } from '../../remote/remote-head.js';
import type { Access, Traffic } from '../../remote/remote.js';
import type { Source } from '../../remote/repair.js';
import { repairAdvice } from '../../store/faults.js';
import { explain } from '../../store/sqlite/connection.js';
import { readAcceptedLoss, writeAcceptedLoss } from '../../trust/health.js';
import { UnableError, isExpected, messageOf } from '../../util/errors.js';
import { Job } from '../../util/job.js';
import { canonicalPath } from '../../util/system.js';
import type { Frontend } from '../frontend.js';
import { isRecorded, lostSetting, verifying, type RepairPlan } from '../repair/mend.js';
import { repairUnmounted, type Repaired } from '../repair/unmounted.js';
import { changeMounted } from './change.js';
import type { DaemonState } from './protocol.js';
import { readVolume } from './read.js';

export interface RepairRequest {
  readonly store: string;
  readonly daemon?: DaemonState;
  readonly access?: Access;
  /** True if the user named the replica. One that is only remembered may be out of reach. */
  readonly needsReplica: boolean;
  readonly acceptsLoss: boolean;
  readonly trustsUnsigned: boolean;
  /** Called often, with a function that says what the repair is doing. */
  readonly onProgress: (describe: () => string) => void;
}

export interface RepairResult extends Repaired, Partial<Traffic> {
  /** The replica that was used, if any was. */
  readonly url?: string;
  readonly isAccepted: boolean;
}

async function reach(
  { notify }: Frontend,
  { access, needsReplica }: RepairRequest,
): Promise<Source | undefined> {
  if (!access) return undefined;
  let remote;
  try {
    remote = await connect(access, { warn: notify });
    return { remote, theirs: await fetchHead(remote) };
  } catch (error) {
    remote?.close();
    if (needsReplica || !isExpected(error)) throw error;
    notify(`the repair goes on without the replica: ${messageOf(error)}`);
    return undefined;
  }
}

/** The daemon mends the rows, and this process verifies a snapshot, so that the mount is not held up. */
async function repairMounted(
  plan: RepairPlan,
  { directory, readOnly }: DaemonState,
): Promise<Repaired & Partial<Traffic>> {
  const { path, frontend, source } = plan;
  const unmount = `unmount ${directory}, and ${repairAdvice(path)}`;
  if (readOnly) throw new UnableError(`${directory} is mounted read-only; ${unmount}`);
  const answer = await changeMounted(frontend, path, { name: 'repair', access: source?.remote.access });
  if (!answer) return repairUnmounted(plan);
  const { head, verification } = await readVolume(
    frontend,
    { store: path },
    async ({ volume }) => ({ head: volume.head, verification: await verifying(volume, plan, 'Verifying') }),
    { key: 'optional', workload: 'reading', reportsDamage: true },
  );
  const { versions, cuts } = Losses.of(head).ranges;
  const result = { ...answer.result, volumeId: head.volumeId, verification };
  const lostNodes = verification.lost.ids.records.size > 0 && verification.lost.hasUnrecorded;
  if (lostNodes || (versions.length + cuts.length > 0 && (source || plan.trustsUnsigned)))
    return {
      ...result,
      obstacle: `the rest of the repair cannot be done while the store is mounted; ${unmount}`,
    };
  const lost = lostSetting(verification, { versions, cuts });
  if (!isRecorded(head, lost)) await changeMounted(frontend, path, { name: 'settings', change: { lost } });
  return result;
}

export async function repairStore(frontend: Frontend, request: RepairRequest): Promise<RepairResult> {
  const { daemon, acceptsLoss, trustsUnsigned, onProgress } = request;
  const source = await reach(frontend, request);
  const job = new Job();
  const describe = () => job.progress;
  const tick = () => onProgress(describe);
  const plan = { path: canonicalPath(request.store), frontend, source, trustsUnsigned, job, tick };
  const timer = setInterval(() => daemon || tick(), 200);
  try {
    const repaired = await (daemon ? repairMounted(plan, daemon) : repairUnmounted(plan));
    const { volumeId, verification, obstacle } = repaired;
    const isAccepted = acceptsLoss && !obstacle;
    if (volumeId && verification && !obstacle) {
      // What has been mended stops being accepted, so that losing it again is new damage.
      const accepted = readAcceptedLoss(volumeId);
      await writeAcceptedLoss(
        volumeId,
        [...verification.lost.hashes].filter((hash) => isAccepted || accepted.has(hash)),
      );
    }
    const traffic = source?.remote.traffic;
    return { ...traffic, ...repaired, url: source?.remote.url, isAccepted };
  } catch (error) {
    throw explain(error);
  } finally {
    clearInterval(timer);
    source?.remote.close();
  }
}
