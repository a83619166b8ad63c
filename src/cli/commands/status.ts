import { toHex } from '../../encoding/bytes.js';
import { decodeName, printable } from '../../encoding/text.js';
import { rankOf } from '../../flexlist/node.js';
import type { LostRanges } from '../../format/losses.js';
import { readVolume, type Reading } from '../../operations/client/read.js';
import { remoteOf } from '../../operations/client/remote-state.js';
import { readLastAudit, type LastAudit } from '../../trust/last-audit.js';
import { DamageError, messageOf, unlessDamaged } from '../../util/errors.js';
import { percent } from '../../util/job.js';
import { stateFile } from '../../util/state-directory.js';
import { ruleFaults } from '../../volume/ignoring/faults.js';
import { ownerKeyOf } from '../../volume/opening/signing.js';
import { doubtsOf } from '../../volume/retention/clock.js';
import { settingsOf } from '../../volume/settings.js';
import { measureSizes, storeBytesOf, type Sizes } from '../../volume/sizes.js';
import type { Volume } from '../../volume/volume.js';
import { TARGET, defineCommand, flag } from '../command.js';
import { policyJson, showPolicy } from '../input/rules.js';
import { targetOf } from '../input/target.js';
import { notify, report } from '../output/print.js';
import { Progress } from '../output/progress.js';
import { showCount, showRanges, showSize, showTime } from '../output/units.js';
import { showDoubts, showIdleSize } from '../removal.js';
import { terminal } from '../terminal.js';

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

function showRemote({ url, lag, upToDate, error }: NonNullable<ReturnType<typeof remoteOf>>): string {
  const state = upToDate ? 'all is pushed' : `${lag > 0 ? showCount(lag, 'version') : 'changes'} to push`;
  return `${url}: ${state}${error ? `; ${error}` : ''}`;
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

function ignoredOf(volume: Volume) {
  const { head, encryption, kind } = volume;
  const { count = 0, bytes = 0 } = head.ignored ?? {};
  // Looking for rule files would make a cache fetch every folder.
  const isCheap = encryption.isReadable && !kind.isFedByPushes && !volume.onDemand;
  const faults = (isCheap && unlessDamaged(() => ruleFaults(volume))) || [];
  return { inodes: count, bytes, faults: faults.map(({ path, fault }) => `${decodeName(path)} ${fault}`) };
}

function statusOf(reading: Reading, sizes: boolean) {
  const { volume, daemon, anchor, access } = reading;
  const { path, head, tip } = volume;
  const { isSecret, isReadable } = volume.encryption;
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
    ignored: ignoredOf(volume),
    storeBytes: storeBytesOf(volume) ?? null,
    cache: access !== undefined,
    remote: remoteOf(reading),
    ...sizesOf(volume, sizes),
    lastAudit: readLastAudit(access?.url ?? path, toHex(head.volumeId)) ?? null,
    lost: settingsOf(volume).lost ?? null,
    policy: policyJson(settingsOf(volume).policy),
    policyWait: policyWaitOf(volume),
  };
}

function showAudit(last: LastAudit | null): string {
  if (!last) return 'none yet';
  return `${last.ok ? 'passed' : 'FAILED'} on ${showTime(Date.parse(last.time))}${last.ok ? '' : '; run flexfs verify'}`;
}

function showLost({ versions, records, blocks }: LostRanges): string {
  const parts = [
    versions && `versions ${showRanges(versions)}`,
    (records ?? blocks) && 'data that flexfs verify lists',
  ];
  return `${parts.filter(Boolean).join(', and ')}; no repair has found a copy`;
}

function describe(status: ReturnType<typeof statusOf>): string[][] {
  const how = `${status.driver} driver, pid ${status.pid}${status.readOnly ? ', read-only' : ''}`;
  const unsaved = status.unsavedFiles > 0 ? `; ${showCount(status.unsavedFiles, 'file')} being written` : '';
  return [
    [status.cache ? 'Cache' : 'Store', `${status.store}${status.encrypted ? ' (encrypted)' : ''}`],
    ...(status.remote ? [['Remote', showRemote(status.remote)]] : []),
    ['Mount', status.directory ? `${status.directory} (${how})` : 'not mounted'],
    [
      'Version',
      `${status.version}${status.time ? ` on ${status.branch}, ${showTime(Date.parse(status.time))}` : ''}${unsaved}`,
    ],
    ['History', showCount(status.versions, 'version')],
    [
      'Files',
      `${status.logicalBytes === null ? '' : `${showSize(status.logicalBytes)} in `}${showCount(status.inodes - 1, 'file or folder', 'files and folders')}`,
    ],
    ...(status.ignored.inodes > 0
      ? [
          [
            'Ignored',
            `${showSize(status.ignored.bytes)} in ${showCount(status.ignored.inodes, 'file or folder', 'files and folders')}, with no history`,
          ],
        ]
      : []),
    ...status.ignored.faults.map((fault) => ['Warning', fault]),
    ...(status.storeBytes === null
      ? []
      : status.historyBytes === null
        ? [
            [
              'Stored',
              `${showSize(status.storeBytes)}${status.cache ? ' here' : '; --sizes works out the savings and the cost of history'}`,
            ],
          ]
        : [
            [
              'Saved',
              `${showSize(status.dedupSavedBytes)} by deduplication, ${showSize(status.compressionSavedBytes)} by compression`,
            ],
            [
              'Stored',
              `${showSize(status.storeBytes)}: ${showSize(status.currentBytes)} for the files, ${showSize(status.historyBytes)} for history`,
            ],
          ]),
    ['Policy', showPolicy(status.policy ?? undefined)],
    ...(status.policyWait ? [['', `It waits: ${status.policyWait}`]] : []),
    ['Audit', showAudit(status.lastAudit)],
    ...(status.lost ? [['Lost', showLost(status.lost)]] : []),
    ['Root', status.root],
    ['Anchor', status.anchor ?? 'none: nothing vouches for this store'],
    ['Log', status.log],
  ];
}

export const command = defineCommand({
  usage: 'status [target]',
  summary: "Show a volume's current version, root hash and sizes",
  examples: [['status ~/work --json', 'Print the status of ~/work as JSON']],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option('sizes', flag('Work out what deduplication and compression save, even on a large volume')),
  async run(options) {
    const status = await readVolume(
      terminal,
      targetOf(options),
      (reading) => statusOf(reading, options.sizes ?? false),
      { durable: true, key: 'optional' },
    );
    report(options, status, ...describe(status).map(([label, value]) => label.padEnd(9) + printable(value)));
  },
});
