/** The share of a cache's size limit that is left to its WAL. */
export const CACHE_WAL_SHARE = 0.1;

export type StoreMode = Readonly<ReturnType<typeof modeOf>>;

/**
 * All that differs between the kinds of store. Other code asks for the property that it depends on, and never which kind it has.
 *
 * A partial store gets its rows from a remote. With a file it is the cache behind a mount of a URL, and without one a view, through
 * which one command reads a remote. A whole store without a file is one that SQLite cannot open: its rows come from the page scanner.
 */
export function modeOf({ isPartial, hasFile }: { isPartial: boolean; hasFile: boolean }) {
  const hasAllRows = hasFile && !isPartial;
  return {
    hasFile,
    /** Rows are fetched when they are read. So a pull takes only the head, and a push skips the rows that are not here. */
    fetchesOnDemand: isPartial,
    /** Rows that no head refers to may be evicted, so work that makes such rows must not run beside a push. */
    evictsRows: isPartial,
    /** True if building the path index is affordable. That reads every version, so a cache would fetch all of history. */
    keepsPathIndex: hasAllRows,
    /**
     * True if a mount may acknowledge a save before its version is made. In a cache, making it may need rows that only the
     * remote has, and so can fail at any time.
     */
    commitsLater: !isPartial,
    /** True if the records and the head get second copies. */
    keepsCopies: hasAllRows,
    /** The size of the store's tables is the size of the volume. */
    knowsVolumeSize: hasAllRows,
    /** False in a cache, because a remote accepts heads under one key only. */
    mayChangeKey: !isPartial,
    /** True if the user chose the store's path, so that messages may name it. Messages name a cache by its remote's URL. */
    isNamedByUser: !isPartial,
    /** Why the store cannot be given block tags, if it cannot. */
    refusals: isPartial
      ? { blockTags: 'a remote gets its tags as it is pushed to; push --repair makes them afresh' }
      : {},
  };
}
