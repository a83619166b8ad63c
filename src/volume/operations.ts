/** The changes that commands make to a volume. The daemon runs them for a mounted store, the command otherwise. */
import type { VersionNumber } from '../format/kinds.js';
import type { Volume } from './volume.js';

const PROGRAM = 'flexfs';

/** What a mount adds to an operation. */
export interface Host {
  /** Runs something that changes the open branch's tree. */
  replaceTree<Result>(change: () => Result): Promise<Result>;
}

export const UNMOUNTED: Host = { replaceTree: (change) => Promise.resolve(change()) };

/** `version` is the tip afterwards; `previous` the tip before, to which a rollback undoes the operation. */
export interface TipChange {
  readonly previous: VersionNumber;
  readonly version: VersionNumber;
}

function changeTip(volume: Volume, host: Host, change: () => void): Promise<TipChange> {
  return host.replaceTree(() => {
    const previous = volume.tip.number;
    change();
    return { previous, version: volume.tip.number };
  });
}

const OPERATIONS = {
  rollback: (volume: Volume, host: Host, { to }: { to: VersionNumber }) =>
    changeTip(volume, host, () => volume.rollBack(volume.versions.get(to), PROGRAM)),
};

type Table = typeof OPERATIONS;
export type Operation = {
  [Name in keyof Table]: { readonly name: Name } & Parameters<Table[Name]>[2];
}[keyof Table];
export type ResultOf<O extends Operation> = Awaited<ReturnType<Table[O['name']]>>;

export async function apply<O extends Operation>(
  volume: Volume,
  host: Host,
  operation: O,
): Promise<ResultOf<O>> {
  const run = OPERATIONS[operation.name] as (volume: Volume, host: Host, operation: Operation) => unknown;
  return (await run(volume, host, operation)) as ResultOf<O>;
}
