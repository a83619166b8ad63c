/** The object `turn`, by which a writer that has lost a race asks the others to hold back. A wrong clock can only delay a push. */
import { unlessFailed } from '../../util/errors.js';
import { TURN_MS } from '../remote.js';
import type { Bucket } from './bucket.js';

const NAME = 'turn';

/** The writer whose turn it is, if it is anyone's. */
export async function whoseTurn(bucket: Bucket): Promise<string | undefined> {
  const text = (await bucket.get(NAME, { length: 1024 }))?.toString() ?? '';
  const { writer, time = 0 } =
    unlessFailed(() => JSON.parse(text) as { writer?: string; time?: number } | null) ?? {};
  return Math.abs(Date.now() - time) < TURN_MS ? writer : undefined;
}

export async function takeTurn(bucket: Bucket, writer: string): Promise<void> {
  if (((await whoseTurn(bucket)) ?? writer) === writer)
    await bucket.put(NAME, Buffer.from(JSON.stringify({ writer, time: Date.now() })));
}

export function endTurn(bucket: Bucket): Promise<void> {
  return bucket.remove([NAME]);
}
