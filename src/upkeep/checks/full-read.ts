/**
 * The rolling full read. Each step reads every node, and the next range of blocks by id, so that a pass over all blocks
 * ends within a period. The last step of a pass also checks SQLite's structure and the second copies.
 */
import { toHex } from '../../encoding/bytes.js';
import type { BlockRef } from '../../flexlist/node.js';
import { Losses } from '../../format/losses.js';
import { type FullRead, readAcceptedLoss, readHealth, writeHealth } from '../../trust/health.js';
import type { Volume } from '../../volume/volume.js';
import type { Finding } from './findings.js';
import { LostRows } from './lost-rows.js';
import { verifyVersions, verifyVolume } from './verify.js';

/** Each step walks all nodes, so no step is made for less than this share of the blocks. */
const LEAST_STEP = 1 / 30;

/** The pass that is under way, or a new one if the last is complete and its period is over. */
function passAt(now: number, periodMs: number, last: FullRead | undefined): FullRead {
  const age = now - Date.parse(last?.started ?? '');
  if (last && age >= 0 && (last.share < 1 || age < periodMs)) return { ...last, periodMs };
  const started = new Date(now).toISOString();
  return {
    periodMs,
    started,
    lastStep: last?.lastStep ?? started,
    share: 0,
    nextBlock: 0,
    finished: last?.finished ?? null,
  };
}

/** Makes the step that is due, if any, and records it. Resolves to the damage that it found. */
export async function stepOfFullRead(volume: Volume, periodMs: number): Promise<readonly Finding[]> {
  const { head, store } = volume;
  const checked = { location: volume.path, volumeId: toHex(head.volumeId) };
  const now = Date.now();
  const pass = passAt(now, periodMs, readHealth(checked, 'reading'));
  // The next step is expected after as long a pause as the last, so this one reads what will be due by then.
  const due = (2 * now - Date.parse(pass.lastStep) - Date.parse(pass.started)) / periodMs;
  if (pass.share === 1 || (pass.share > 0 && due <= pass.share)) return [];
  const share = Math.min(1, Math.max(due, pass.share + LEAST_STEP));
  const first = store.mode.fetchesOnDemand ? 1 : store.blocks.firstId;
  const nextBlock = Math.ceil(first + share * (head.nextBlock - first));
  const isWanted = ({ id }: BlockRef) => id >= pass.nextBlock && id < nextBlock;
  const accepted = readAcceptedLoss(head.volumeId);
  const { findings } =
    share === 1
      ? await verifyVolume(volume, undefined, accepted, isWanted)
      : verifyVersions(volume, new LostRows(Losses.of(head), accepted), () => {}, isWanted);
  const damage = findings.filter(({ isAccepted }) => !isAccepted);
  // A step that met damage is made again, so that the damage is still reported if this process ends first.
  if (damage.length > 0) return damage;
  const lastStep = new Date(now).toISOString();
  await writeHealth(checked, 'reading', {
    ...pass,
    lastStep,
    share,
    nextBlock,
    finished: share === 1 ? lastStep : pass.finished,
  });
  return [];
}
