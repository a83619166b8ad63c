import type { Hash } from '../../encoding/bytes.js';
import { fewRanges, rangesOfNumbers, type Losses, type LostRanges } from '../../format/losses.js';
import type { DataTable } from '../../store/rows.js';

/** The blocks and nodes that a verification could not read. */
export class LostRows {
  readonly ids = { records: new Set<number>(), blocks: new Set<number>() };
  readonly hashes = new Set<Hash>();
  /** True if the head's list of losses lacks one of them. */
  hasUnrecorded = false;

  constructor(
    private readonly recorded: Losses,
    private readonly accepted: ReadonlySet<Hash>,
  ) {}

  get count(): number {
    return this.ids.records.size + this.ids.blocks.size;
  }

  get ranges(): LostRanges {
    const { records, blocks } = this.ids;
    return { records: fewRanges(rangesOfNumbers(records)), blocks: fewRanges(rangesOfNumbers(blocks)) };
  }

  /** Returns true if the owner has accepted this loss. Equal data in another row is a new loss, so the id counts too. */
  add(table: DataTable, id: number, hash: Hash): boolean {
    const isRecorded = this.recorded.has(table, id);
    this.ids[table].add(id);
    this.hashes.add(hash);
    this.hasUnrecorded ||= !isRecorded;
    return isRecorded && this.accepted.has(hash);
  }
}
