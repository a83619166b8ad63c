/** Checks a head, and finds another copy of it if the store's own is damaged. */
import { decodeHead, listsOf, type Head, type SignedHead } from '../../format/head.js';
import { RecordReader } from '../../store/nodes/record-reader.js';
import type { Store } from '../../store/store.js';
import { isSignedBy } from '../../trust/owner-key.js';
import { DamageError, messageOf, unlessDamaged } from '../../util/errors.js';
import type { Volume } from '../volume.js';

export interface FoundHead {
  readonly signed: SignedHead;
  readonly head: Head;
  /** What is wrong with the store's own head, if this is another copy. */
  readonly fault?: string;
}

/** Decodes a head, and checks its signature against the public key that the head itself contains. */
export function checkedHead(signed: SignedHead, where: string): Head {
  let head: Head;
  try {
    head = decodeHead(signed);
  } catch (error) {
    throw new DamageError(`the head of ${where} is damaged: ${messageOf(error)}`);
  }
  if (!isSignedBy(head.publicKey, signed)) throw new DamageError(`the head of ${where} has a bad signature`);
  return head;
}

/** Yields the heads that have a valid signature. */
export function* checkedHeads(heads: Iterable<SignedHead>): Generator<FoundHead> {
  for (const signed of heads) {
    const head = unlessDamaged(() => checkedHead(signed, ''));
    if (head) yield { signed, head };
  }
}

function canBeEntered({ records }: Store, { head }: FoundHead): boolean {
  const reader = new RecordReader(records);
  return listsOf(head).every((list) => !list || reader.tryOpen(list));
}

function* copiesOf({ rescuer }: Store, preferred?: SignedHead): Generator<SignedHead> {
  if (preferred) yield preferred;
  if (rescuer) yield* rescuer.heads();
}

function signedHead(store: Store, preferred?: SignedHead): FoundHead {
  try {
    const signed = store.head.read();
    return { signed, head: checkedHead(signed, store.path) };
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    for (const copy of checkedHeads(copiesOf(store, preferred))) return { ...copy, fault: error.message };
    throw error;
  }
}

/** The store's head, or if that is damaged the newest copy. `preferred` is a copy that is known to be the newest. */
export function bestHead(store: Store, preferred?: SignedHead): FoundHead {
  const found = signedHead(store, preferred);
  if (!store.rescuer || canBeEntered(store, found)) return found;
  // The signature does not cover the head's addresses, so they may be damaged in a head that verifies.
  for (const copy of checkedHeads(copiesOf(store, preferred))) {
    if (copy.head.sequence < found.head.sequence) break;
    const isSame = (part: keyof SignedHead) => Buffer.compare(copy.signed[part], found.signed[part]) === 0;
    if (isSame('body') && !isSame('addresses') && canBeEntered(store, copy))
      return { ...copy, fault: `the head of ${store.path} has damaged addresses` };
  }
  return found;
}

/** The head to open a store with. A writer gets no copy, since after a crash that may lack the last saves. */
export function headToOpen(store: Store): Head {
  const { signed, fault } = bestHead(store);
  if (fault && store.isWritable) throw new DamageError(fault);
  if (fault) {
    store.head.use(signed);
    if (store.mode.hasFile) store.faults.note(`${fault}, so its second copy is used`);
  }
  return decodeHead(signed);
}

/** True if the newest version, and the one that a mount would show, can be found. */
export function canBeOpened(volume: Volume): boolean {
  return unlessDamaged(() => volume.versions.newest && volume.tip) !== undefined;
}
