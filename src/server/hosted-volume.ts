import { existsSync } from 'node:fs';
import pLimit from 'p-limit';
import type { Hash } from '../encoding/bytes.js';
import { sha256, sha256Hex } from '../encoding/sha256.js';
import type { BlockId } from '../flexlist/node.js';
import type { Head, SignedHead } from '../format/head.js';
import { Losses } from '../format/losses.js';
import { MAX_IDS } from '../remote/http/wire.js';
import { ConflictError, TURN_MS, type UploadRequest } from '../remote/remote.js';
import { isThinned, overlay } from '../store/nodes/spans.js';
import { bytesIn, idLimitsOf, type DataTable, type Row, type RowIds } from '../store/rows.js';
import { createStoreFile, hasIntents } from '../store/sqlite/file.js';
import { Store } from '../store/store.js';
import { collect, type Collected } from '../upkeep/retention/collect.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { UnableError, unlessDamaged } from '../util/errors.js';
import { Job } from '../util/job.js';
import { checkedHead } from '../volume/opening/heads.js';
import { loadVolume } from '../volume/opening/open.js';
import { settingsOf } from '../volume/settings.js';
import { WriterToken } from '../volume/writer-token.js';
import { checkAppendsOnly, checkBranches, findFaults, successorOf, type Faults } from './admission.js';
import { HttpRefusal } from './refusal.js';
import { Replacements } from './replacements.js';

/** Identifies an upload by its writer and the hash of the head that it builds on ('' for a new volume). */
export interface Ticket {
  readonly base: string;
  readonly writer: number;
}

/** A store that is open for writing, and what has been cached about it since it was opened. */
interface Session {
  readonly store: Store;
  readonly job: Job;
  readonly head: Head | undefined;
  readonly headHash: string;
  readonly hashes: BoundedCache<BlockId, Hash>;
  /** True if the upload removes versions. Its records may then use the room that is kept for deleting. */
  removes?: boolean;
  replacements?: Replacements;
  damage?: Faults;
  isDamageStale?: boolean;
}

type Task<Result> = (session: Session) => Result | Promise<Result>;

/**
 * Applies pushes and garbage collection to one of a server's stores, one step at a time. An upload's rows go
 * straight into their tables, but beyond the head's id limits, so the volume changes only in the transaction
 * that writes the new head.
 */
export class HostedVolume {
  private readonly queue = pLimit(1);
  private session: Session | undefined;
  private idle: NodeJS.Timeout | undefined;
  private readonly waiting = new Set<() => void>();
  /** The writers that have asked for a turn, in that order, each with the time at which its request lapses. */
  private readonly turns = new Map<number, number>();

  constructor(
    private readonly path: string,
    private readonly appendOnly: boolean,
    /** An upload that is silent for this long has its store closed. */
    private readonly idleMs = 30_000,
  ) {}

  /** Resolves when a head has been published, or after some time. */
  nextHead(milliseconds: number): Promise<void> {
    return new Promise((resolve) => {
      const end = () => (clearTimeout(timer), this.waiting.delete(end), resolve());
      const timer = setTimeout(end, milliseconds).unref();
      this.waiting.add(end);
    });
  }

  askForTurn(writer: number): void {
    this.checkTurn(undefined);
    this.turns.set(writer, performance.now() + TURN_MS);
  }

  /** Starts an upload. Resolves to true if it resumes an interrupted upload by the same writer. */
  begin(
    ticket: Ticket,
    { tagKey, afresh, removes, replacesFrom }: Omit<UploadRequest, 'base' | 'writer'>,
  ): Promise<boolean> {
    return this.run(ticket.base === '', async (session) => {
      const { store, head, headHash, hashes, job } = session;
      this.checkBase(ticket, headHash);
      this.checkTurn(ticket.writer);
      if (this.appendOnly && replacesFrom)
        throw new HttpRefusal(
          403,
          'it is append-only, and a merge has renumbered versions that it holds; push to a new name, or serve it once without --append-only',
        );
      session.replacements?.close();
      session.replacements =
        replacesFrom && new Replacements(store, { from: replacesFrom, to: idLimitsOf(head) });
      const resumed = !afresh && store.counters.get('uploader') === ticket.writer;
      session.removes = removes;
      if (this.appendOnly && head && ![0, tagKey].includes(store.blockTags.keyId) && tagKey !== 0) {
        throw new HttpRefusal(
          403,
          'it is append-only, and the push would replace the tags of all blocks; push to a new name, or serve it once without --append-only',
        );
      }
      if (!resumed) {
        hashes.clear();
        await store.space.whileDeleting(() => job.run(store.sweeper().dropFrom(idLimitsOf(head))));
      }
      store.transact(0, () => {
        store.counters.set('uploader', ticket.writer);
        if (tagKey !== 0 && store.blockTags.keyId !== tagKey) store.blockTags.restart(tagKey);
      });
      return resumed;
    });
  }

  lacking(ticket: Ticket, table: DataTable, ids: readonly number[]): Promise<number[]> {
    return this.during(ticket, ({ store }) =>
      ids.filter((id) => !store[table].has(id) || (table === 'records' && isThinned(store.records.get(id)))),
    );
  }

  write(ticket: Ticket, rows: readonly Row[]): Promise<void> {
    return this.during(ticket, async (session) => {
      const { store, head, hashes } = session;
      const limits = idLimitsOf(head);
      const onlyRemoves = session.removes && rows.every(({ table }) => table === 'records');
      if (onlyRemoves) store.space.claimToDelete(bytesIn(rows));
      else store.claim(bytesIn(rows));
      const taken: Row[] = [];
      for (const row of rows) {
        if (session.replacements?.covers(row.table, row.id)) {
          session.replacements.add(row);
          if (row.table === 'blocks') hashes.delete(row.id);
          continue;
        }
        const isNew = row.table === 'tags' || row.id >= limits[row.table];
        const data = isNew ? row.data : await this.mended(session, row);
        if (isNew || row.table !== 'records') {
          taken.push({ ...row, data });
        } else {
          store.putRows([{ ...row, data }]);
          session.isDamageStale ||=
            session.damage?.records.has(row.id) || session.damage?.referrers.has(row.id);
        }
      }
      store.putRows(taken);
      for (const { table, id, data } of taken) if (table === 'blocks') hashes.set(id, sha256(data));
      await store.pressure();
    });
  }

  /**
   * Accepts a new head, and resolves to undefined once that is durable. If rows that the head refers to are
   * missing or damaged, it resolves to their ids instead.
   */
  publish(ticket: Ticket, signed: SignedHead): Promise<RowIds | undefined> {
    return this.run(false, async (session) => {
      const { store, job, head: base, hashes, replacements } = session;
      const isSame = session.headHash === sha256Hex(signed.body);
      // The head is here already, so this is a retry of a request whose response was lost.
      if (isSame && ticket.base !== session.headHash) return void (await store.sync());
      this.checkTicket(ticket, session);
      const head = successorOf(isSame ? undefined : base, signed, replacements !== undefined);
      const moved = isSame && Buffer.compare(signed.addresses, store.head.read().addresses) !== 0;
      const hasHealed = base && Losses.of(head).hasShrunkSince(Losses.of(base));
      const heads = { head, base: moved || hasHealed ? undefined : base };
      const { records, blocks } = await findFaults(store, heads, {
        job,
        most: MAX_IDS,
        hashes,
        replacements,
      });
      if (records.size + blocks.size > 0) return { records: [...records], blocks: [...blocks.keys()] };
      checkBranches(replacements?.table('records') ?? store.records, head);
      if (this.appendOnly && base && !isSame) await checkAppendsOnly(store, { head, base }, job);
      if (replacements) {
        store.claim(replacements.bytes);
        store.paths.dropFrom(0);
      }
      const replace = replacements?.prepare();
      store.transact(replacements?.bytes ?? 0, () => {
        replace?.();
        store.head.put(signed);
        store.counters.set('uploader', 0);
        if (!base && !settingsOf({ head }).purged) store.counters.set('collected', head.removals);
      });
      this.turns.delete(ticket.writer);
      await store.finish().finally(() => this.release());
      for (const end of this.waiting) end();
      return undefined;
    });
  }

  collect(erases: boolean): Promise<Collected> {
    return this.run(false, async ({ store, job, head }) => {
      if (!head) throw noVolume();
      try {
        // Collection also deletes the rows of an unfinished upload, so that upload must not be resumed.
        await store.space.whileDeleting(() => store.transact(0, () => store.counters.set('uploader', 0)));
        const collected = await collect(new WriterToken(await loadVolume(store)), job, () => [], {
          quick: !erases && store.counters.get('collected') === head.removals,
        });
        if (collected.erased !== false)
          store.transact(0, () => store.counters.set('collected', head.removals));
        await store.finish();
        for (const end of this.waiting) end();
        return collected;
      } finally {
        await this.release();
      }
    });
  }

  /** Cancels any long work, and closes the store. */
  close(): Promise<void> {
    this.session?.job.cancel();
    return this.queue(() => this.release());
  }

  private run<Result>(mayCreate: boolean, task: Task<Result>): Promise<Result> {
    return this.queue(async () => {
      clearTimeout(this.idle);
      try {
        return await task((this.session ??= await this.open(mayCreate)));
      } finally {
        if (this.session)
          this.idle = setTimeout(() => void this.queue(() => this.release()).catch(() => {}), this.idleMs);
      }
    });
  }

  private during<Result>(ticket: Ticket, task: Task<Result>): Promise<Result> {
    return this.run(false, (session) => {
      this.checkTicket(ticket, session);
      return task(session);
    });
  }

  private async open(mayCreate: boolean): Promise<Session> {
    if (!existsSync(this.path)) {
      if (!mayCreate) throw noVolume();
      await createStoreFile(this.path, () => Promise.resolve());
    }
    if (hasIntents(this.path))
      throw new UnableError(
        `${this.path} is mounted, or has saves from a mount that crashed; mount it if need be, unmount it, and push again`,
      );
    const store = await Store.openToWrite(this.path, { checkpointsInBackground: true });
    try {
      const signed = store.head.find();
      const head = signed && checkedHead(signed, 'the volume');
      const headHash = signed ? sha256Hex(signed.body) : '';
      return { store, job: new Job(store), head, headHash, hashes: new BoundedCache(400_000) };
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** Closes the store, so that between pushes it is an ordinary file that other commands can use. */
  private async release(): Promise<void> {
    const { session } = this;
    clearTimeout(this.idle);
    this.session = undefined;
    session?.replacements?.close();
    await session?.store.close();
  }

  /** Drops the requests that have lapsed, and throws if it is another writer's turn. */
  private checkTurn(writer: number | undefined): void {
    const { turns } = this;
    for (const [each, end] of turns) if (end < performance.now()) turns.delete(each);
    const [first = writer] = turns.keys();
    if (writer !== undefined && first !== writer)
      throw new ConflictError('another machine is pushing; push again');
  }

  private checkBase({ base }: Ticket, headHash: string): void {
    if (base !== headHash) throw new ConflictError('the head has moved since this push began; push again');
  }

  private checkTicket(ticket: Ticket, { store, headHash }: Session): void {
    this.checkBase(ticket, headHash);
    if (store.counters.get('uploader') !== ticket.writer) {
      throw new ConflictError('another push or a collection has come between; push again');
    }
  }

  /**
   * Returns the bytes to store for an uploaded row whose id the current head may already use. An append-only
   * server overwrites such a row only if it is proven to be damaged.
   */
  private async mended(session: Session, { table, id, data }: Row): Promise<Uint8Array> {
    const { store, head, job } = session;
    const ours = unlessDamaged(() => store.table(table).get(id));
    if (!ours) return data;
    const replaced = table === 'records' ? overlay(data, ours) : data;
    const kept = table === 'records' ? overlay(ours, data) : ours;
    if (!this.appendOnly || Buffer.compare(replaced, kept) === 0) return replaced;
    const isDamaged = ({ records, blocks, referrers }: Faults) =>
      table === 'records' ? records.has(id) || referrers.has(id) : blocks.get(id) === sha256(data);
    // A damaged record hides any damage below it, so search again after one has been repaired.
    if (!session.damage || (session.isDamageStale && !isDamaged(session.damage))) {
      session.damage = await findFaults(store, { head: head as Head }, { job, most: Infinity });
      session.isDamageStale = false;
    }
    return isDamaged(session.damage) ? replaced : kept;
  }
}

export function noVolume(): HttpRefusal {
  return new HttpRefusal(404, 'there is no such volume', 'no volume');
}
