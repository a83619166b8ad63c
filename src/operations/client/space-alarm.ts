/** Tells in good time that a store is going to fill its disk, and what makes it grow. */

import { showSize, showCount } from '../../encoding/quantities.js';
import { decodeName } from '../../encoding/text.js';
import { fastestGrowing } from '../../history/growth.js';
import { isInRepository } from '../../history/search/usage.js';
import { type Checked, readHealth, writeHealth } from '../../trust/health.js';
import { unlessDamaged } from '../../util/errors.js';
import type { Volume } from '../../volume/volume.js';

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;

/** The alarm rings when the room would last less than this, or is less than this share of all that the store can have. */
const LEAST_MS = 7 * DAY_MS;
const LEAST_SHARE = 0.2;

/** Records the store's size about once an hour. */
export async function noteGrowth({ space }: Volume, checked: Checked): Promise<void> {
  const [samples, time] = [readHealth(checked, 'growth') ?? [], Date.now()];
  if (Math.abs(time - (samples.at(-1)?.time ?? 0)) < HOUR_MS) return;
  await writeHealth(checked, 'growth', [...samples.slice(-2), { time, bytes: space.usedBytes }]);
}

/** Bytes a millisecond. It is the slowest rate since any sample, and between any two, so that one large copy is no trend. */
function growthRate({ space }: Volume, checked: Checked): number {
  const samples = readHealth(checked, 'growth') ?? [];
  if (samples.length < 3) return 0;
  const now = { time: Date.now(), bytes: space.usedBytes };
  const spans = [
    [samples[0], samples[1]],
    [samples[1], samples[2]],
    [samples[1], now],
  ];
  return Math.min(...spans.map(([from, to]) => (to.bytes - from.bytes) / Math.max(1, to.time - from.time)));
}

/** Says how little room is left, if that is a reason for an alarm. A cache keeps itself within its limit. */
export function shortageOf(volume: Volume, checked: Checked): string | undefined {
  const { available, usedBytes, walHoldUp } = volume.store.space;
  const left = `the store has room for ${showSize(available)} more`;
  if (walHoldUp) return walHoldUp;
  if (volume.onDemand) return available > 0 ? undefined : left;
  const lastsMs = available / Math.max(0, growthRate(volume, checked));
  if (lastsMs < LEAST_MS)
    return `${left}, which at its present growth lasts about ${showCount(Math.ceil(lastsMs / HOUR_MS), 'hour')}`;
  return available < LEAST_SHARE * (available + usedBytes) ? left : undefined;
}

/** Adds the cause of a shortage, and what to do about it. */
export function spaceMessage(
  volume: Volume,
  shortage: string,
  { namesPaths }: { namesPaths: boolean },
): string {
  if (volume.store.space.walHoldUp) return shortage;
  const path =
    namesPaths && !volume.onDemand
      ? unlessDamaged(() => fastestGrowing(volume, Date.now() - DAY_MS))
      : undefined;
  const cause = path
    ? `Lately it has grown most by the history of ${decodeName(path)}${isInRepository(path) ? '' : ', which a .flexfsignore would stop'}`
    : 'flexfs du shows what takes the room';
  return `${shortage}. ${cause}. Free some space on its disk, or keep less history, as with flexfs policy --keep-within 1d --keep-daily 30`;
}
