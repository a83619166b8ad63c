/** A command reads version numbers first, and then asks for an operation on them. A merge in between may have given them to other versions. */

import type { VersionNumber } from '../format/kinds.js';
import { FOREVER } from '../format/losses.js';
import { UnableError } from '../util/errors.js';
import { isRenumberedSince } from '../volume/renumbered.js';
import type { Volume } from '../volume/volume.js';
import type { Operation } from './operations.js';

function numbersIn(operation: Operation): readonly (VersionNumber | undefined)[] {
  switch (operation.name) {
    case 'rollback':
      return [operation.to];
    case 'restore':
      return operation.requests.map(({ from }) => from);
    case 'undo':
      return operation.ranges.flat();
    case 'tag':
      return [operation.version];
    case 'branch':
    case 'fork':
      return [operation.from];
    case 'prune':
      return operation.versions;
    case 'purge':
      return operation.doomed.flatMap(({ versions }) =>
        versions.flat().filter((number) => number !== FOREVER),
      );
    default:
      return [];
  }
}

export function refuseStaleNumbers({ path, head }: Volume, operation: Operation): void {
  const { readAt } = operation;
  if (readAt === undefined || readAt === (head.renumberings ?? 0)) return;
  const newest = numbersIn(operation).reduce<number>(
    (highest, number) => Math.max(highest, number ?? -1),
    -1,
  );
  if (isRenumberedSince(path, readAt, newest))
    throw new UnableError(
      'a merge with another machine has just given these versions other numbers. Nothing was changed; see flexfs log, and run this again',
    );
}
