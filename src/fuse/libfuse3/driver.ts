import { writeFileSync } from 'node:fs';
import type { FileSystem } from '../../fs/filesystem.js';
import { mountOn } from '../../mounts/mount-table.js';
import { loadAddon } from '../../util/addon.js';
import { UnableError, messageOf, unlessFailed } from '../../util/errors.js';
import { mountOptions, type Driver, type MountSettings, type Mounted } from '../driver.js';
import { Op, type Addon, type Handler } from './addon.js';
import { Notifier } from './notifier.js';
import { Libfuse3Requests } from './requests.js';

const READ_AHEAD_KIB = 1024;

/** Tries to raise the kernel's read-ahead from its default of 128 KiB. Only root may do that. */
function widenReadAhead(device: string | undefined): void {
  // The default works too; long reads just take more requests.
  unlessFailed(() => writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, String(READ_AHEAD_KIB)));
}

const addon = loadAddon<Addon>() as Addon;
const notifier = new Notifier(addon);

/** The default driver: the addon on libfuse 3's low-level API. The addon has one session, so a process has one mount. */
export const driver: Driver = { kernelCache: notifier, mount };

async function mount(fs: FileSystem, settings: MountSettings): Promise<Mounted> {
  const requests = new Libfuse3Requests(fs, addon, notifier);
  let onReady: () => void;
  let onEnd: () => void;
  const ready = new Promise<void>((resolve) => (onReady = resolve));
  const ended = new Promise<void>((resolve) => (onEnd = resolve));
  const handle: Handler = (op, a, b) => {
    if (op === Op.unmounted) return onEnd();
    if (op !== Op.init) return requests.serve(op, a, b);
    requests.start();
    onReady();
  };
  try {
    addon.mount(settings.directory, mountOptions(settings).join(), requests.numbers, requests.input, handle);
  } catch (error) {
    throw new UnableError(`cannot mount on ${settings.directory}: ${messageOf(error)}`);
  }
  notifier.attach(settings.directory);
  await Promise.race([ready, ended]);
  const device = mountOn(settings.directory)?.device;
  widenReadAhead(device);
  return {
    ended,
    async close(last) {
      await notifier.detach();
      try {
        last();
      } finally {
        // libfuse unmounts by path. If our mount has gone, that path may belong to another filesystem.
        addon.close(mountOn(settings.directory)?.device === device);
      }
    },
  };
}
