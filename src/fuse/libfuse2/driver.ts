import { setTimeout as sleep } from 'node:timers/promises';
import type { Binary } from '../../encoding/bytes.js';
import type { Place } from '../../format/inode.js';
import { errno } from '../../fs/errno.js';
import type { FileSystem } from '../../fs/filesystem.js';
import type { NodeId } from '../../fs/types.js';
import { unmountDirectory } from '../../mounts/fusermount.js';
import { mountTable } from '../../mounts/mount-table.js';
import { UnableError, unless, UnreachableError } from '../../util/errors.js';
import { mountOptions, type Driver, type MountSettings, type Mounted } from '../driver.js';
import { TimeReader, loadBinding } from './binding.js';
import { Libfuse2Requests, type Reply } from './requests.js';

const NAME_CACHE_MS = 200;
const WATCH_MS = 1000;
const OPCODES = 35;
const MAX_TEXT_BYTES = 1023;

/** Requests that change nothing, and so can be retried once the rows that they need have been fetched. */
const READS = ['getattr', 'fgetattr', 'readdir', 'readlink', 'read'];

/** Requests that change nothing if they fail, and so can be tried again once there is room. */
const RETRIED = [...READS, ...'open create mkdir mknod symlink link write setxattr flush fsync'.split(' ')];

const OPTIONS = [
  'big_writes',
  'use_ino',
  'atomic_o_trunc',
  // The kernel sees each hard link as a separate inode, so cached attributes would disagree.
  'attr_timeout=0',
  `entry_timeout=${NAME_CACHE_MS / 1000}`,
  // The binding decodes paths as UTF-8. With iconv, each byte of any path arrives as one character.
  'modules=iconv,from_code=UTF-8,to_code=ISO-8859-1',
];

/** The binding cannot invalidate the kernel's caches, so this waits for the cached names to expire. */
const expiry = {
  isAttached: false,
  async invalidate(nodes: readonly NodeId[], names: readonly Place[]): Promise<void> {
    if (nodes.length + names.length > 0) await expiry.expireAllNames();
  },
  expireAllNames: () => sleep(NAME_CACHE_MS + 20, true),
};

/** The values that the binding reads from a reply even when it is an error. */
function blankValues(name: string): unknown[] {
  if (['getattr', 'fgetattr', 'statfs'].includes(name)) return [new Uint32Array(18)];
  return { readdir: [[], []], readlink: [''], open: [0], create: [0] }[name] ?? [];
}

/**
 * The buffers to return with a reply. The binding reclaims the memory of each buffer that it lent to the
 * request, and aborts the process if the reply lacks that buffer.
 */
function lentBuffers(name: string, rest: unknown[]): unknown[] {
  const lent = rest.flatMap((value) => (Buffer.isBuffer(value) ? [value.buffer] : []));
  return name === 'read' || name === 'write' ? [0, ...lent] : lent;
}

/** The driver for machines where the addon cannot be built: the fuse-native package, on libfuse 2. */
export const driver: Driver = { kernelCache: expiry, mount };

async function mount(fs: FileSystem, settings: MountSettings): Promise<Mounted> {
  const { directory } = settings;
  const binding = loadBinding();
  const times = new TimeReader();
  const requests = new Libfuse2Requests(fs, times);
  const state = Buffer.alloc(binding.sizeof_fuse_thread_t);
  const handlers = new Array<unknown>(OPCODES).fill(() => {});
  const implemented = new Uint32Array(OPCODES);
  const register = (name: string, handler: unknown) => {
    handlers[binding[`op_${name}`]] = handler;
    implemented[binding[`op_${name}`]] = 1;
  };
  let closed = false;

  for (const [name, handler] of Object.entries(requests.handlers())) {
    const signal = binding[`fuse_native_signal_${name}`];
    const blank = blankValues(name);
    const isRead = READS.includes(name);
    register(name, (request: Buffer, _: number, path: Binary, ...rest: unknown[]) => {
      const send = ([result, ...values]: Reply) =>
        signal(request, result, ...(values.length > 0 ? values : blank), ...lentBuffers(name, rest));
      let isRetry = false;
      const refuse = (error: unknown) => send([-requests.failure(error, path)]);
      const fail = (error: unknown): void => {
        const wait = !isRetry && RETRIED.includes(name) && fs.remedyFor(error, { holdsLocks: false });
        isRetry = true;
        if (wait) void wait.then(serve);
        else refuse(error);
      };
      const attempt = (): void => {
        try {
          if (name === 'open' && !isRetry && !closed)
            unless(
              (error) => error instanceof UnreachableError,
              () => fs.probe(requests.view.node(path)),
            );
          const reply = closed ? ([-errno.ENOTCONN] as Reply) : handler(request, path, ...rest);
          if (reply instanceof Promise) reply.then(send, refuse);
          else send(reply);
        } finally {
          requests.view.forgetLookups();
        }
      };
      const serve = (): void => {
        try {
          if (fs.onDemand && isRead) fs.onDemand.whenFetched(attempt, fail);
          else attempt();
        } catch (error) {
          fail(error);
        }
      };
      const wait =
        isRead && !closed ? requests.waitToRead(path, { isListing: name === 'readdir' }) : undefined;
      if (wait) void wait.then(serve);
      else serve();
    });
  }

  const options = `-o${[...mountOptions(settings), ...OPTIONS].join()}`;
  if ([options, directory].some((text) => Buffer.byteLength(text) > MAX_TEXT_BYTES)) {
    throw new UnableError('the path of the store or the directory is too long for the fuse-native driver');
  }
  await new Promise<void>((resolve) => {
    register('init', (request: Buffer) => {
      times.enable(state);
      binding.fuse_native_signal_init(request, 0);
      resolve();
    });
    try {
      // The binding holds only the address of `state`. Putting it in the context keeps it from being freed.
      const allocate = (size: number) => Buffer.alloc(size);
      binding.fuse_native_mount(directory, options, state, { state }, allocate, handlers, implemented);
    } catch {
      throw new UnableError(`cannot mount on ${directory}: libfuse refused; flexfs status names the log`);
    }
  });
  expiry.isAttached = true;

  // The binding does not report an unmount, so the mount table is polled.
  const isMounted = () =>
    mountTable().some((mount) => mount.directory === directory && mount.source === settings.store);
  let watch: NodeJS.Timeout;
  return {
    ended: new Promise((resolve) => (watch = setInterval(() => isMounted() || resolve(), WATCH_MS))),
    async close(last) {
      clearInterval(watch);
      try {
        if (isMounted()) await unmountDirectory(directory, true);
      } finally {
        [closed, expiry.isAttached] = [true, false];
        last();
      }
    },
  };
}
