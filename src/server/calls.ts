import { TooLarge } from '../remote/network/body.js';
import { HttpRefusal } from './refusal.js';

/** A result, or the parts of a body, is dropped if its client has not come back in this time. */
const KEPT_MS = 30_000;
const MAX_CALLS = 1024;
const MAX_BODIES = 16;

/** One call's work. `release` frees its place among the concurrent requests. */
export interface Work {
  readonly result: Promise<readonly Uint8Array[]>;
  release(): void;
}

interface Kept<Value> {
  readonly value: Value;
  readonly timer: NodeJS.Timeout;
}

/**
 * The calls that take several requests, by name. Proxies cut off a request that is silent for long, refuse a large one, and
 * mistake an interim response for the answer. So a client repeats a slow call, and sends a large body in parts.
 */
export class Calls {
  private readonly working = new Map<string, Kept<Work>>();
  private readonly bodies = new Map<string, Kept<{ parts: Buffer[]; size: number }>>();

  /** Removes and returns the work that an earlier request has left. */
  take(name: string): Work | undefined {
    return Calls.remove(this.working, name);
  }

  /** Keeps work for the next request. False if there is no room. */
  keep(name: string, work: Work): boolean {
    if (this.working.size >= MAX_CALLS || this.working.has(name)) return false;
    this.working.set(name, {
      value: work,
      timer: setTimeout(() => this.take(name)?.release(), KEPT_MS).unref(),
    });
    return true;
  }

  /** Adds a part to a call's body, and returns the body if that is now whole. `place` is `OFFSET/TOTAL`. */
  addPart(name: string, place: string, part: Buffer, limit: number): Buffer | undefined {
    const [offset, total] = (/^(\d{1,15})\/(\d{1,15})$/.exec(place) ?? []).slice(1).map(Number);
    if (!(offset + part.length <= total)) throw new HttpRefusal(400, 'the place of the part is malformed');
    if (total > limit) throw new TooLarge();
    const earlier = Calls.remove(this.bodies, name);
    const { parts, size } = offset === 0 || !earlier ? { parts: [], size: 0 } : earlier;
    if (size !== offset) throw new HttpRefusal(503, 'it has dropped the earlier parts of a request');
    parts.push(part);
    if (size + part.length === total) return Buffer.concat(parts);
    if (this.bodies.size >= MAX_BODIES) throw new HttpRefusal(503, 'it is busy with other large requests');
    const timer = setTimeout(() => this.bodies.delete(name), 4 * KEPT_MS).unref();
    this.bodies.set(name, { value: { parts, size: size + part.length }, timer });
    return undefined;
  }

  private static remove<Value>(map: Map<string, Kept<Value>>, name: string): Value | undefined {
    const kept = map.get(name);
    clearTimeout(kept?.timer);
    map.delete(name);
    return kept?.value;
  }
}
