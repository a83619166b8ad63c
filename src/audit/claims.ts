/** What a passed audit may claim, for each way of sampling. The report says this and no more. */
import { confidenceOf, type Challenge } from './challenge.js';
import type { Tally, Walk } from './walk.js';

export interface ByteClaim {
  readonly samples: number;
  /** How many bytes the samples were drawn from. */
  readonly bytes: number;
  /** The least chance that the audit fails if the fraction `loss` of those bytes cannot be read. */
  readonly confidence: number;
}

export interface ItemClaim {
  readonly samples: number;
  /** How many files or versions the samples were drawn from. If it equals `samples`, each was taken. */
  readonly count: number;
  /** How many of those taken were small enough to be read in full. */
  readonly readInFull: number;
  /** How many of those taken do not count, because their sample reached none of their data. */
  readonly blind: number;
  /** The least chance that the audit fails if the fraction `loss` of the files or versions is lost. */
  readonly confidence: number;
}

type Asked = Pick<Challenge, 'treeSamples' | 'historySamples'>;

/** Computes an audit's claims from the walks of all its parts. A proof that was refused has no walk. */
export function claimsOf({ treeSamples, historySamples }: Asked, walks: readonly Walk[], loss: number) {
  const walk = walks.at(0);
  const byBytes = (samples: number, bytes = 0, holds = true): ByteClaim | null =>
    samples > 0 ? { samples, bytes, confidence: holds ? confidenceOf({ samples, loss }) : 0 } : null;
  const byItem = (tallyOf: (walk: Walk) => Tally | undefined): ItemClaim | null => {
    const count = walk && tallyOf(walk)?.count;
    if (count === undefined) return null;
    const total = (field: keyof Tally) => walks.reduce((sum, each) => sum + (tallyOf(each)?.[field] ?? 0), 0);
    const samples = total('taken');
    const blind = total('blind');
    const confidence = samples - blind === count ? 1 : confidenceOf({ samples: samples - blind, loss });
    return { samples, count, readInFull: total('readInFull'), blind, confidence };
  };
  return {
    tree: byBytes(treeSamples, walk?.treeWeight),
    history: byBytes(historySamples, walk?.historyWeight, !walk?.skipsBlocks),
    byVersion: byItem(({ versions }) => versions),
    byFile: byItem(({ files }) => files),
    head: walk?.head ?? null,
    ignored: walk?.ignored
      ? { tree: byBytes(treeSamples, walk.ignored.weight), byFile: byItem(({ ignored }) => ignored?.files) }
      : null,
    followsNames: walk?.followsNames ?? false,
  };
}

export type Claims = ReturnType<typeof claimsOf>;
