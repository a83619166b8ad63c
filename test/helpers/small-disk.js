// Small real disks for stores and replicas, and imitations of other filesystems.
import { Drive, PROJECT } from './drive.js';

/** Mounts a tmpfs of this many MiB in the drive's home, and returns its path. */
export function smallDisk(drive, name, mebibytes) {
  drive.sh(`mkdir ${name}; mount -t tmpfs -o size=${mebibytes}M tmpfs ${name}`, drive.home);
  return `${drive.home}/${name}`;
}

/** A drive whose store is on a small disk, at `$DISK`. It is not mounted yet. */
export function driveOnDisk(t, mebibytes, driver) {
  const drive = Drive.for(t, driver);
  drive.env.DISK = smallDisk(drive, 'disk', mebibytes);
  drive.env.STORE = drive.store = `${drive.env.DISK}/store.db`;
  drive.sh('flexfs init $STORE');
  return drive;
}

/** Makes the drive's programs see `root` as another kind of filesystem. disk-shape.c says how. */
export function imitate(drive, root, { type = '', factor = '' }) {
  drive.sh(
    `test -e shape.so || cc -O2 -shared -fPIC -o shape.so '${PROJECT}/test/helpers/disk-shape.c' -ldl`,
    drive.home,
  );
  Object.assign(drive.env, {
    LD_PRELOAD: `${drive.home}/shape.so`,
    SHAPE_ROOT: root,
    ...(type && { SHAPE_TYPE: String(type) }),
    ...(factor && { SHAPE_FACTOR: String(factor) }),
  });
}

/** A shell function: `fill FILE` writes to a file until there is no room. */
export const FILL = `fill() { fails 'No space' dd if=/dev/urandom of="$1" bs=256K; }`;
