import type { Driver } from '../fuse/driver.js';
import { assembleReader, assembleWriter, type Assembly } from '../operations/assemble.js';
import { isUnwritable } from '../operations/store-files.js';
import { messageOf, type Warn } from '../util/errors.js';
import type { DaemonSettings } from './settings.js';

/** Opens the store of a mount. One that is too damaged to write to is opened read-only, and the settings then say so. */
export async function openStore(
  settings: DaemonSettings,
  driver: Driver,
  log: Warn,
): Promise<{ assembly: Assembly; settings: DaemonSettings }> {
  const { storeAsGiven, secrets, access, replica, cacheBytes, readOnly, versionsName, showVersions } =
    settings;
  // Damage that is met while opening is news for the command that mounts.
  let early: string[] | undefined = [];
  // A cache is opened for writing even under a read-only mount, since that pulls from its remote.
  const assemble = readOnly && !cacheBytes ? assembleReader : assembleWriter;
  try {
    const assembly = await assemble(storeAsGiven, {
      unlock: () => secrets,
      warn: (message) => (early ? void early.push(message) : log(message)),
      access,
      replica,
      cacheBytes,
      workload: 'mount',
      fs: {
        readOnly,
        versionsName,
        showVersions,
        allowOther: settings.allowOther,
        kernelCache: driver.kernelCache,
      },
    });
    return { assembly: { ...assembly, notices: [...new Set([...early, ...assembly.notices])] }, settings };
  } catch (error) {
    if (readOnly || cacheBytes || !isUnwritable(error)) throw error;
    const opened = await openStore(
      { ...settings, readOnly: true, access: undefined, others: undefined },
      driver,
      log,
    );
    const notices = [`the mount is read-only, because ${messageOf(error)}`];
    return { ...opened, assembly: { ...opened.assembly, notices } };
  } finally {
    early = undefined;
  }
}
