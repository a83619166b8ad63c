/** The two ways in which the library reaches a volume: through a store that it has opened, or through a mount's daemon. */
import { refuseLocked } from '../format/cipher.js';
import type { Assembly, OpenSnapshot } from '../operations/assemble.js';
import { changeVolume } from '../operations/client/change.js';
import { checkFork, type LastingLocation } from '../operations/client/forks.js';
import type { DaemonState } from '../operations/client/protocol.js';
import { type Reading, readVolume } from '../operations/client/read.js';
import { contextOf } from '../operations/context.js';
import type { Frontend } from '../operations/frontend.js';
import { apply, type Operation, type ResultOf } from '../operations/operations.js';
import { UnableError } from '../util/errors.js';
import type { Volume } from '../volume/volume.js';

/** A state of the volume that stays readable until it is released. */
export interface Held {
  readonly volume: Volume;
  readonly daemon?: DaemonState;
  release(): Promise<void>;
}

export interface Backend {
  /** The state that the last call saw. Only its head and path may be used. */
  readonly last: Volume;
  hold(): Promise<Held>;
  /** The filesystem through which single files are written. Throws if there is none. */
  writer(): Assembly;
  /** The mount through which forks are made. Throws if there is none. */
  mount(): Promise<LastingLocation>;
  /** Resolves when the result would survive a power cut. */
  change<O extends Operation>(operation: O): Promise<ResultOf<O>>;
  close(): Promise<void>;
}

export function warn(notice: string): void {
  process.emitWarning(notice, 'FlexfsNotice');
}

function refuseReadOnly(): never {
  throw new UnableError('cannot make that change: the volume is open read-only');
}

export function storeBackend(opened: Assembly | OpenSnapshot): Backend {
  const { volume } = opened;
  const writer = () => ('fs' in opened ? opened : refuseReadOnly());
  return {
    last: volume,
    hold: () => Promise.resolve({ volume, release: async () => {} }),
    writer,
    mount: () => Promise.reject(new UnableError('forks need a mount; open the volume by its mount point')),
    async change<O extends Operation>(operation: O): Promise<ResultOf<O>> {
      const result = await apply(contextOf(writer()), operation);
      volume.index.publish();
      await writer().anchored?.makeDurable();
      return result;
    },
    close: async () => void (await opened.close()),
  };
}

/** A mount's daemon shares its keys and its credentials, so the library asks for neither. */
export const FRONTEND: Frontend = {
  notify: warn,
  unlock: (_, known) => () => known ?? refuseLocked(),
  accessTo: (url, known) =>
    known ? Promise.resolve(known) : Promise.reject(new UnableError(`${url} is no longer mounted`)),
  withProgress: (_, work) => work(),
};

/** Each call takes a new snapshot, and so sees every save that came before it. */
export async function mountBackend(target: LastingLocation, isReadOnly: boolean): Promise<Backend> {
  const read = <Result>(work: (reading: Reading) => Result | Promise<Result>) =>
    readVolume(FRONTEND, target, (reading) => (checkFork(target, reading), work(reading)));
  const holding = new Set<Held>();
  let last = await readVolume(FRONTEND, target, ({ volume }) => volume, { durable: true });
  return {
    get last() {
      return last;
    },
    hold: () =>
      new Promise((resolve, reject) => {
        const keep = ({ volume, daemon }: Reading) =>
          new Promise<void>((end) => {
            const held = {
              volume: (last = volume),
              daemon,
              release: () => (holding.delete(held), end(), reading),
            };
            holding.add(held);
            resolve(held);
          });
        const reading: Promise<void> = read(keep).catch(reject);
      }),
    writer() {
      throw new UnableError('the volume is mounted; write and remove its files through the mount');
    },
    mount: () => read(() => (isReadOnly ? refuseReadOnly() : target)),
    async change<O extends Operation>(operation: O): Promise<ResultOf<O>> {
      const result = isReadOnly ? refuseReadOnly() : await changeVolume(FRONTEND, target, operation);
      last = await read(({ volume }) => volume);
      return result;
    },
    close: async () => void (await Promise.all([...holding].map((held) => held.release()))),
  };
}
