import { writeFileSync } from 'node:fs';
import type { FileSystem } from '../../fs/filesystem.js';
import { mountOn } from '../../mounts/mount-table.js';
import { loadAddon } from '../../util/addon.js';
import { UnableError, messageOf, unlessFailed } from '../../util/errors.js';
import { mountOptions, type Driver, type MountSettings, type Mounted } from '../driver.js';
import { Op, SHARED, type Addon, type Handler, type Session } from './addon.js';
import { Notifier } from './notifier.js';
import { Libfuse3Requests } from './requests.js';

const READ_AHEAD_KIB = 1024;

/** Tries to raise the kernel's read-ahead from its default of 128 KiB. Only root may do that. */
function widenReadAhead(device: string | undefined): void {
  // The default works too; long reads just take more requests.
  unlessFailed(() => writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, String(READ_AHEAD_KIB)));
}

const addon = loadAddon<Addon>() as Addon;

/** The default driver: the addon on libfuse 3's low-level API. Each mount needs one of its own. */
export function newDriver(): Driver {
  const notifier = new Notifier(addon);
  return { kernelCache: notifier, mount: (fs, settings) => mount(fs, settings, notifier) };
}

async function mount(fs: FileSystem, settings: MountSettings, notifier: Notifier): Promise<Mounted> {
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
  let session: Session;
  try {
    session = addon.mount(
      settings.directory,
      mountOptions(settings).join(),
      SHARED.numbers,
      SHARED.input,
      handle,
    );
  } catch (error) {
    throw new UnableError(`cannot mount on ${settings.directory}: ${messageOf(error)}`);
  }
  const requests = new Libfuse3Requests(fs, addon, session, notifier);
  notifier.attach(session, settings.directory);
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
        addon.close(session, mountOn(settings.directory)?.device === device);
      }
    },
  };
}
