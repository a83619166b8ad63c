import { toHex } from '../../encoding/bytes.js';
import { decodeName, printable } from '../../encoding/text.js';
import { stateFile } from '../../trust/state-directory.js';
import { readVolume, type Reading } from '../access.js';
import { TARGET, defineCommand } from '../command.js';
import { report } from '../output.js';
import { targetOf } from '../target.js';
import { showCount, showSize, showTime } from '../units.js';

function statusOf({ volume, daemon, anchor }: Reading) {
  const { store, head, tip } = volume;
  return {
    store: store.path,
    volumeId: toHex(head.volumeId),
    directory: daemon?.directory ?? null,
    pid: daemon?.pid ?? null,
    driver: daemon?.driver ?? null,
    readOnly: daemon?.readOnly ?? false,
    unsavedFiles: daemon?.unsavedFiles ?? 0,
    branch: decodeName(volume.branch),
    version: tip.number,
    time: new Date(tip.time).toISOString(),
    versions: volume.versions.count,
    root: toHex(head.layer2.hash),
    anchor: anchor ? stateFile(anchor.path, 'anchor') : null,
    log: stateFile(store.path, 'log'),
    blockSize: head.blockSize,
    inodes: tip.tree.rank,
    logicalBytes: tip.logicalBytes,
    storeBytes: store.space.storeBytes,
  };
}

function describe(status: ReturnType<typeof statusOf>): string[][] {
  const how = `${status.driver} driver, pid ${status.pid}${status.readOnly ? ', read-only' : ''}`;
  const unsaved = status.unsavedFiles > 0 ? `; ${showCount(status.unsavedFiles, 'file')} being written` : '';
  return [
    ['Store', status.store],
    ['Mount', status.directory ? `${status.directory} (${how})` : 'not mounted'],
    ['Version', `${status.version} on ${status.branch}, ${showTime(Date.parse(status.time))}${unsaved}`],
    ['History', showCount(status.versions, 'version')],
    [
      'Files',
      `${showSize(status.logicalBytes)} in ${showCount(status.inodes - 1, 'file or folder', 'files and folders')}`,
    ],
    ['Stored', showSize(status.storeBytes)],
    ['Root', status.root],
    ['Anchor', status.anchor ?? 'none: nothing vouches for this store'],
    ['Log', status.log],
  ];
}

export const command = defineCommand({
  usage: 'status [target]',
  summary: 'Show the version, root and sizes of a volume',
  examples: [['status ~/work --json', 'For scripts']],
  options: (cli) => cli.positional('target', TARGET),
  async run(options) {
    const status = await readVolume(targetOf(options), statusOf, { durable: true });
    report(options, status, ...describe(status).map(([label, value]) => label.padEnd(9) + printable(value)));
  },
});
