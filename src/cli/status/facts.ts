/** Gathers what `flexfs status` reports. */
import { toHex } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import { rankOf } from '../../flexlist/node.js';
import { alarmsOf, checkedOf, unpushedSince } from '../../operations/client/alarms.js';
import type { Reading } from '../../operations/client/read.js';
import { remotesOf, syncFactsOf } from '../../operations/client/remote-state.js';
import { type Checked, readHealth, readLastAudit } from '../../trust/health.js';
import { doubtsOf } from '../../upkeep/retention/clock.js';
import { measureSizes, type Sizes, storeBytesOf } from '../../upkeep/sizes.js';
import { DamageError, messageOf, unlessDamaged } from '../../util/errors.js';
import { percent } from '../../util/job.js';
import { stateFile } from '../../util/state-directory.js';
import { ruleFaults } from '../../volume/ignoring/faults.js';
import { settingsOf } from '../../volume/settings.js';
import { ownerKeyOf } from '../../volume/signing.js';
import type { Volume } from '../../volume/volume.js';
import { policyJson } from '../input/rules.js';
import { notify } from '../output/print.js';
import { Progress } from '../output/progress.js';
import { showDoubts, showIdleSize } from '../removal.js';

/** Working out the savings reads every node of the tree, so a larger volume needs --sizes. */
const QUICK = { inodes: 30_000, storeBytes: 2 * 2 ** 30 };
const UNMEASURED = {
  dataBytes: null,
  dedupSavedBytes: null,
  compressionSavedBytes: null,
  currentBytes: null,
  historyBytes: null,
};

function sizesOf(volume: Volume, wanted: boolean): Sizes | typeof UNMEASURED {
  if (
    !wanted &&
    (volume.tip.tree.rank + rankOf(volume.ignoredTree) > QUICK.inodes ||
      (storeBytesOf(volume) ?? 0) > QUICK.storeBytes)
  )
    return UNMEASURED;
  const progress = new Progress();
  try {
    return (
      measureSizes(volume, (share) => progress.update(() => `Measuring: ${percent(share, 1)}`)) ?? UNMEASURED
    );
  } catch (error) {
    // The rest of the status is most needed when there is damage.
    if (wanted || !(error instanceof DamageError)) throw error;
    notify(`the sizes are left out, because ${messageOf(error)}; run flexfs verify`);
    return UNMEASURED;
  } finally {
    progress.end();
  }
}

/** Explains why the policy removes less than its rules say. Returns null if nothing holds it back. */
function policyWaitOf(volume: Volume): string | null {
  const { policy } = settingsOf(volume);
  if (!policy || !volume.encryption.isReadable) return null;
  if (!ownerKeyOf(volume))
    return 'the store is signed by the key of another machine, until the first save here';
  if (policy.doubtedSize !== undefined) return showIdleSize(policy);
  return unlessDamaged(() => showDoubts(doubtsOf(volume.versions, policy))) ?? null;
}

function ignoredOf(volume: Volume, withFaults: boolean) {
  const { ownIgnored, encryption, kind } = volume;
  const { count = 0, bytes = 0 } = ownIgnored ?? {};
  // Looking for rule files would make a cache fetch every folder.
  const isCheap = withFaults && encryption.isReadable && !kind.isFedByPushes && !volume.onDemand;
  const faults = (isCheap && unlessDamaged(() => ruleFaults(volume))) || [];
  return { inodes: count, bytes, faults: faults.map(({ path, fault }) => `${decodeName(path)} ${fault}`) };
}

function fullReadOf(checked: Checked) {
  const reading = readHealth(checked, 'reading');
  if (!reading) return null;
  const { share, started, finished, periodMs } = reading;
  return { share, started, finished, periodMs };
}

export type Status = Awaited<ReturnType<typeof statusOf>>;

/** `sizes` says whether the savings are worked out: always, never, or if that is quick. */
export async function statusOf(
  reading: Reading,
  { sizes, pushWithinMs }: { sizes: boolean | undefined; pushWithinMs?: number },
) {
  const { volume, daemon, anchor, access } = reading;
  const { path, head, tip } = volume;
  const { isSecret, isReadable } = volume.encryption;
  const unpushed = await unpushedSince(reading);
  const remotes = remotesOf(reading);
  return {
    store: path,
    volumeId: toHex(head.volumeId),
    directory: daemon?.directory ?? null,
    pid: daemon?.pid ?? null,
    driver: daemon?.driver ?? null,
    readOnly: daemon?.readOnly ?? false,
    unsavedFiles: daemon?.unsavedFiles ?? 0,
    encrypted: isSecret,
    branch: isReadable ? decodeName(volume.branch) : null,
    version: tip.number,
    time: isReadable ? new Date(tip.time).toISOString() : null,
    versions: volume.versions.count,
    root: toHex(head.layer2.hash),
    anchor: anchor ? stateFile(anchor.path, 'anchor') : null,
    log: stateFile(path, 'log'),
    blockSize: head.blockSize,
    inodes: tip.tree.rank,
    logicalBytes: isReadable ? tip.logicalBytes : null,
    ignored: ignoredOf(volume, sizes !== false),
    storeBytes: storeBytesOf(volume) ?? null,
    cache: access !== undefined,
    remote: remotes.at(0) ?? null,
    remotes,
    ...syncFactsOf(reading),
    ...(sizes === false ? UNMEASURED : sizesOf(volume, sizes ?? false)),
    lastAudit: readLastAudit(access?.url ?? path, toHex(head.volumeId)) ?? null,
    fullRead: fullReadOf(checkedOf(reading)),
    unpushedSince: unpushed === undefined ? null : new Date(unpushed).toISOString(),
    alarms: alarmsOf(reading, unpushed, pushWithinMs),
    lost: settingsOf(volume).lost ?? null,
    policy: policyJson(settingsOf(volume).policy),
    policyWait: policyWaitOf(volume),
  };
}
