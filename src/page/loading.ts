/** The hooks through which views get their data. */
import { createContext } from 'preact';
import { useContext, useEffect, useRef, useState } from 'preact/hooks';
import type { Edit, Part, Queries, State, Tasks } from '../web/api.js';
import { ask, runTask } from './client.js';

export interface Drive extends State {
  /** Changes when what a view holds is outdated, however long it took to load: after an edit here, a purge, a prune or a switch. */
  readonly epoch: string;
  /** The version that the last edit on this page made, or 0. */
  readonly edited: number;
  /** Opens the preview of a restore, an undo or a merge. */
  propose(this: void, title: string, edit: Edit): void;
  report(this: void, error: unknown): void;
}

export const DriveContext = createContext<Drive | undefined>(undefined);
export const useDrive = (): Drive => useContext(DriveContext) as Drive;

export interface Loaded<Value> {
  readonly value?: Value;
  readonly error?: unknown;
}

/**
 * Loads a value for a key. When only `revision` changes, the old value stays until the new one is there, and a load that is
 * running ends first, so a drive that keeps changing still gets its answers.
 */
export function useLoaded<Value>(
  key: unknown,
  load: (signal: AbortSignal) => Promise<Value>,
  revision?: unknown,
): Loaded<Value> {
  const id = JSON.stringify(key);
  const [state, setState] = useState<Loaded<Value> & { id?: string; revision?: unknown }>({});
  const isCurrent = state.id === id;
  const wanted = useRef(revision);
  if (isCurrent && state.revision === wanted.current) wanted.current = revision;
  useEffect(() => {
    const [controller, loading] = [new AbortController(), wanted.current];
    const settle = (outcome: Loaded<Value>) =>
      controller.signal.aborted || setState({ ...outcome, id, revision: loading });
    load(controller.signal).then(
      (value) => settle({ value }),
      (error: unknown) => settle({ error }),
    );
    return () => controller.abort();
  }, [id, wanted.current]);
  return isCurrent ? state : {};
}

/** A query that is asked again whenever there is a new version. One `ofForks` also follows new forks and ignored files. */
export function useQuery<Name extends keyof Queries>(
  name: Name,
  request: Parameters<Queries[Name]>[0],
  { ofForks = false } = {},
) {
  const { root, branch, sequence } = useDrive();
  return useLoaded(
    [name, request],
    (signal) => ask(name, request, signal),
    ofForks ? sequence : root + branch,
  );
}

export interface Parts<Answer, Row> extends Loaded<Answer> {
  readonly rows: readonly Row[];
  readonly isBusy: boolean;
  /** Present if there is more. */
  readonly more?: () => void;
}

/** Parts are fetched unasked while there are fewer rows than this, up to this many parts. */
const AUTOMATIC = { rows: 30, parts: 60 };

/** A list that took more parts than this is too slow to load again at each save. */
const FOLLOWED_PARTS = 3;

/** A long list. It follows the drive until the reader asks for more of it, so that it does not move under them. */
export function useParts<Row, Cursor, Answer extends Part<Row, Cursor>>(
  key: unknown,
  load: (cursor: Cursor | undefined, signal: AbortSignal) => Promise<Answer & Part<Row, Cursor>>,
  revision?: unknown,
): Parts<Answer, Row> {
  const { epoch } = useDrive();
  const followed = useRef({ revision, isHeld: false });
  if (!followed.current.isHeld) followed.current.revision = revision;
  // Later parts come through the function that gave the first, so that all are of one version.
  const first = useLoaded(
    [key, epoch],
    async (signal) => ({ part: await load(undefined, signal), load }),
    followed.current.revision,
  );
  type Later = { after?: unknown; parts: Answer[]; error?: unknown; goal?: number };
  const [stored, setLater] = useState<Later>({ parts: [] });
  const later: Later = stored.after === first.value ? stored : { after: first.value, parts: [] };
  const parts = first.value ? [first.value.part, ...later.parts] : [];
  const [rows, next] = [parts.flatMap((part) => part.rows), parts.at(-1)?.next];
  const isWanted = later.goal
    ? rows.length < later.goal
    : rows.length < AUTOMATIC.rows && parts.length < AUTOMATIC.parts;
  const isFetching = next !== undefined && !later.error && isWanted;
  followed.current.isHeld = isFetching || later.goal !== undefined || parts.length > FOLLOWED_PARTS;
  useEffect(() => {
    const controller = new AbortController();
    const settle = (news: Partial<Later>) => controller.signal.aborted || setLater({ ...later, ...news });
    if (isFetching)
      first.value?.load(next, controller.signal).then(
        (part) => settle({ parts: [...later.parts, part] }),
        (error: unknown) => settle({ error }),
      );
    return () => controller.abort();
  }, [first.value, parts.length, isFetching, later.goal]);
  const more = next === undefined ? undefined : () => setLater({ ...later, goal: rows.length + 1 });
  return { value: first.value?.part, error: first.error ?? later.error, rows, isBusy: isFetching, more };
}

export function useTask<Name extends keyof Tasks>(name: Name, request: Parameters<Tasks[Name]>[0]) {
  type Result = ReturnType<Tasks[Name]>;
  const id = JSON.stringify([request, useDrive().epoch]);
  const [soFar, setSoFar] = useState<{ id?: string; share?: number; early?: Result }>({});
  const note = (news: typeof soFar) => setSoFar((old) => ({ ...(old.id === id && old), ...news, id }));
  const loaded = useLoaded(id, (signal) =>
    runTask(name, request, {
      signal,
      onProgress: (share) => note({ share }),
      onEarlyResult: (early) => note({ early }),
    }),
  );
  return { ...(soFar.id === id ? soFar : {}), ...loaded };
}
