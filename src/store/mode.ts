/**
 * All that differs between a store that holds its whole volume and one that gets rows from a remote. Other
 * code asks for the property that it depends on, and never which mode it is.
 */
export interface StoreMode {
  /**
   * Rows are fetched when they are read. So a pull takes only the head, and a push skips the rows that are
   * not here.
   */
  readonly fetchesOnDemand: boolean;
  /** Rows that no head refers to may be evicted, so work that makes such rows must not run beside a push. */
  readonly evictsRows: boolean;
  /**
   * True if building the path index is affordable. That reads every version, so a cache would fetch all of
   * history.
   */
  readonly keepsPathIndex: boolean;
  /**
   * True if a mount may acknowledge a save before its version is made. In a cache, making it may need rows that only the
   * remote has, and so can fail at any time.
   */
  readonly commitsLater: boolean;
  /** True if the records and the head get second copies. */
  readonly keepsCopies: boolean;
  /** The size of the store's tables is the size of the volume. */
  readonly knowsVolumeSize: boolean;
  /** False in a cache, because a remote accepts heads under one key only. */
  readonly mayChangeKey: boolean;
  readonly hasFile: boolean;
  /**
   * True if the user chose the store's path, so that messages may name it. Messages name a cache by its
   * remote's URL.
   */
  readonly isNamedByUser: boolean;
  /** Why the store cannot be given block tags, if it cannot. */
  readonly refusals: { readonly blockTags?: string };
}

/** An ordinary store, with every row of its volume. */
export const WHOLE: StoreMode = {
  fetchesOnDemand: false,
  evictsRows: false,
  keepsPathIndex: true,
  commitsLater: true,
  keepsCopies: true,
  knowsVolumeSize: true,
  mayChangeKey: true,
  hasFile: true,
  isNamedByUser: true,
  refusals: {},
};

/**
 * The store behind a mount of a URL. It holds the rows that were read lately, and the saves that are not
 * pushed yet.
 */
export const CACHE: StoreMode = {
  fetchesOnDemand: true,
  evictsRows: true,
  keepsPathIndex: false,
  commitsLater: false,
  keepsCopies: false,
  knowsVolumeSize: false,
  mayChangeKey: false,
  hasFile: true,
  isNamedByUser: false,
  refusals: {
    blockTags: 'a remote gets its tags as it is pushed to; push --repair makes them afresh',
  },
};

/** The share of a cache's size limit that is left to its WAL. */
export const CACHE_WAL_SHARE = 0.1;

/** A store in memory, through which one command reads a remote. */
export const VIEW: StoreMode = { ...CACHE, hasFile: false };

/** A store that SQLite cannot open. Its tables are empty ones in memory, and its rows come from the page scanner. */
export const SCANNED: StoreMode = {
  ...WHOLE,
  keepsPathIndex: false,
  keepsCopies: false,
  knowsVolumeSize: false,
  hasFile: false,
};
