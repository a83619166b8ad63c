/**
 * What the page and its server say to each other. It is no public interface, and any release may change it. Paths are text from
 * the volume's top folder, in which a byte that is not UTF-8 is a lone surrogate. Times are milliseconds since 1970.
 */
export type EntryType = 'file' | 'folder' | 'link' | 'special';

export interface Stamped {
  readonly version: number;
  readonly time: number;
}

/** A path in a version. */
export interface Located {
  readonly path: string;
  readonly version: number;
}

export interface State {
  /** The mounted folder, the store or the URL. */
  readonly place: string;
  readonly branch: string;
  readonly root: string;
  /** Goes up with each change, also one that makes no version, such as a new fork. */
  readonly sequence: number;
  /** Goes up with each prune or purge. */
  readonly removals: number;
  readonly oldest: Stamped;
  readonly newest: Stamped;
  readonly versions: number;
  /** Why nothing can be changed. Absent if it can. */
  readonly readOnly?: string;
}

export interface Health {
  readonly root: string;
  readonly isAnchored: boolean;
  readonly isRemote: boolean;
  readonly storeBytes?: number;
  readonly hasLoss: boolean;
  readonly lastAudit?: { readonly ok: boolean; readonly time: number };
  readonly replicas: readonly {
    readonly url: string;
    readonly lag: number;
    readonly upToDate: boolean;
    readonly error: string | null;
  }[];
  /** Why sync is stuck, if it is. */
  readonly alarms: readonly string[];
  readonly conflicts: readonly { readonly path: string; readonly keptAs: string }[];
  /** The open files on which another machine's changes wait. */
  readonly waiting: readonly string[];
}

export interface Change {
  readonly kind: 'added' | 'deleted' | 'modified' | 'attributes' | 'renamed';
  readonly path: string;
  readonly from?: string;
  readonly type: EntryType;
  readonly size: number;
  /** For a folder that stands for the changes in it: how many they are. */
  readonly folded?: number;
}

export interface ChangeList {
  readonly changes: readonly Change[];
  /** How many more there are: a number, or `many` if they were not counted. */
  readonly more: number | 'many';
}

/** Versions that belong together: ranges with both ends included, newest first, or the whole run that made a version. */
export type Selection = { readonly spans: readonly (readonly [number, number])[] } | { readonly run: number };

/** A save, or a burst or run of saves. */
export interface Item extends Stamped, ChangeList {
  readonly selection: Selection;
  readonly first: Stamped;
  /** The version before the first. */
  readonly before?: number;
  /** The name that the queried path had. */
  readonly path: string;
  readonly program: string;
  readonly command?: string;
  /** What a command of flexfs did, such as a rollback. */
  readonly note?: string;
  /** For a run on its own page: what to know about undoing it. */
  readonly notices?: readonly string[];
  /** How many versions it stands for, if it is folded. */
  readonly folded?: number;
  readonly tags: readonly string[];
}

/** A fork, with its newest version and what it has not merged. */
export interface Fork extends Stamped, ChangeList {
  readonly name: string;
  /** Absent if it is not mounted. */
  readonly place?: string;
}

/** A part of a long answer. Ask again with `next` as the cursor for the rest. */
export interface Part<Row, Cursor = number> {
  readonly rows: readonly Row[];
  readonly next?: Cursor;
}

export interface Entry {
  readonly name: string;
  readonly type: EntryType;
  readonly size: number;
  readonly modified: number;
  /** For an entry that has gone: when, and the last version that had it. */
  readonly gone?: { readonly time: number; readonly lastVersion: number };
}

export type Preview =
  | { readonly kind: 'text'; readonly lines: readonly string[]; readonly isCut: boolean }
  | { readonly kind: 'picture'; readonly mime: string }
  | { readonly kind: 'link'; readonly target: string }
  | { readonly kind: 'summary'; readonly why: string };

/** A path at one moment. */
export interface Sight extends Stamped {
  /** The nearest versions on each side that changed the path. */
  readonly earlier?: number;
  readonly later?: number;
  /** Absent if the version lacks the path. */
  readonly entry?: Entry;
  readonly preview?: Preview;
  /** If the version lacks the path: the last one before it that has it. */
  readonly lastVersion?: Stamped;
  /** True if the newest version lacks the path. */
  readonly isGone: boolean;
}

export interface Side extends Located, Stamped {
  readonly entry?: Entry;
  readonly mode?: number;
  readonly mime?: string;
  /** True if the version does not have this content, as for a file that a run changed and that is ignored. */
  readonly isInNoVersion?: boolean;
}

export type CompareRequest =
  | {
      readonly older: Located;
      readonly newer: Located;
      /** A version of a run. The sides are then the file without that run and with it. */
      readonly run?: number;
    }
  /** A file as a fork has it, against its state when the fork was made or last merged. */
  | { readonly fork: string; readonly from: string; readonly path: string };

export interface Comparison {
  readonly older: Side;
  readonly newer: Side;
  /** The lines of a unified diff. */
  readonly hunks: readonly string[];
  readonly isCut: boolean;
  /** For a file that is binary or too large: where its bytes differ. */
  readonly ranges?: readonly { readonly offset: number; readonly length: number }[];
}

export type Edit =
  | { readonly restore: Located }
  | { readonly undo: Selection; readonly under: string; readonly force?: boolean }
  | { readonly merge: string; readonly paths: readonly string[]; readonly force?: boolean };

export interface Plan extends ChangeList {
  readonly conflicts: readonly { readonly path: string; readonly reason: string }[];
  /** What stays as it is, although the versions changed it. */
  readonly left: Plan['conflicts'];
  readonly warning?: string;
  /** A hash of all the changes and conflicts. */
  readonly digest: string;
}

export interface ItemsRequest {
  readonly path: string;
  readonly since?: number;
  readonly until?: number;
  /** List each version of these on its own. */
  readonly within?: Selection;
  readonly unfolds?: boolean;
  readonly cursor?: Located;
}

/** Each is a POST of JSON to `/api/NAME`. */
export interface Queries {
  /** A text that changes when the volume may have. */
  stamp(request: object): string;
  state(request: object): State;
  health(request: object): Health;
  /** How many versions were made between each two of some ascending times. */
  activity(request: { edges: readonly number[] }): number[];
  items(request: ItemsRequest): Part<Item, Located>;
  item(request: { selection: Selection; path: string }): Item;
  /** With neither a version nor a time, it is the newest. */
  sight(request: { path: string; version?: number; time?: number }): Sight;
  entries(
    request: Located & { filter: string; cursor?: number },
  ): Part<Entry> & { isSorted: boolean; count: number };
  deleted(request: Located & { filter: string; cursor?: [number, number] }): Part<Entry, [number, number]>;
  forks(request: object): Fork[];
  /** One fork, with its changes under a path. */
  fork(request: { name: string; path: string }): Fork;
  compare(request: CompareRequest): Comparison;
  plan(request: Edit): Plan;
  /** Refuses unless the plan still has the digest. Returns the new version, unless nothing changed. */
  apply(request: Edit & { digest: string }): { version?: number };
  /** An address that gives a file or folder once. */
  ticket(request: Located): string;
}

export interface Match extends Located {
  readonly first: number;
  readonly isFolder?: boolean;
  readonly isDeleted?: boolean;
  readonly line?: number;
  readonly text?: string;
}

export interface Matches {
  readonly rows: readonly Match[];
  readonly total: number;
  readonly isDamaged: boolean;
}

export interface Usage {
  readonly path: string;
  readonly isFolder: boolean;
  readonly liveBytes: number;
  readonly historyBytes: number;
  readonly versions: number;
  /** The largest entries. The others count only towards the sums. */
  readonly children: readonly Usage[];
}

/** Work that can take long. Each is a POST to `/task/NAME`, and its answer is lines of `TaskEvent`. */
export interface Tasks {
  search(request: { text: string; inContent: boolean }): Matches;
  usage(request: { path: string }): Usage;
  /** The proof, in Base64. */
  prove(request: { challenge: string }): string;
}

export interface Failure {
  readonly message: string;
  /** As the command's: 1 for damage, 2 for a bad request, 3 for one that cannot be carried out. */
  readonly exitCode: number;
}

/** A later result replaces an earlier one. */
export type TaskEvent<Result> =
  | { readonly progress: number }
  | { readonly result: Result; readonly isFinal: boolean }
  | { readonly error: Failure };
