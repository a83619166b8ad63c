import type { Author, Run } from '../format/version.js';
import { loadUsers, userOf } from '../volume/origin.js';
import { factsOf, recentFactsOf, runIdOf } from './processes.js';

const MAX_NESTED_RUNS = 8;
const REMEMBERED_RUNS = 20;
const REMEMBER_MS = 100;

/** Tells which user and program a request comes from, and which `flexfs run` that program belongs to. */
export class Authors {
  /**
   * The runs in progress, by id. Each has the process id of its `flexfs run`, and the chain of runs that ends
   * with the run itself, outermost first.
   */
  private readonly active = new Map<number, { pid: number; runs: readonly Run[] }>();
  /** The chains of the runs that ended last, by id, oldest first. The children that such a run left behind still belong to it. */
  private readonly ended = new Map<number, readonly Run[]>();
  private readonly recent = new Map<number, readonly Run[] | undefined>();
  /** The process ids of the `flexfs run --fork` commands whose descendants must not change this mount. */
  readonly barred = new Set<number>();
  private readonly recentlyBarred = new Map<number, boolean>();
  private expiry = 0;

  constructor() {
    loadUsers();
  }

  /** The author of a thread's request. Undefined if the thread is unknown, as for a write of mapped pages. */
  of(thread: number): Author | undefined {
    const facts = recentFactsOf(thread);
    return (
      facts && {
        program: facts.program,
        user: userOf(facts.uid),
        processId: facts.processId,
        runs:
          this.active.size + this.ended.size > 0 ? this.runsOf(facts.processId, facts.parentId) : undefined,
      }
    );
  }

  /** True for a thread of a run that is confined to another fork. Its namespace of processes keeps it from losing its ancestors. */
  isBarred(thread: number): boolean {
    if (this.barred.size === 0 || thread <= 1) return false;
    this.expire();
    let isBarred = this.barred.has(thread) || this.recentlyBarred.get(thread);
    if (isBarred === undefined)
      this.recentlyBarred.set(thread, (isBarred = this.isBarred(factsOf(thread)?.parentId ?? 0)));
    return isBarred;
  }

  begin(pid: number, run: Run): void {
    const outer = (this.runsOf(pid) ?? []).filter(({ id }) => this.active.has(id));
    this.active.set(run.id, { pid, runs: [...outer.slice(0, MAX_NESTED_RUNS - 1), run] });
    this.recent.clear();
  }

  end(id: number): Run | undefined {
    const { active, ended } = this;
    const runs = active.get(id)?.runs;
    if (runs) ended.set(id, runs);
    if (ended.size > REMEMBERED_RUNS) ended.delete(ended.keys().next().value as number);
    active.delete(id);
    this.recent.clear();
    return runs?.at(-1);
  }

  /** The runs whose `flexfs run` was killed before it could end them. */
  abandoned(): number[] {
    return [...this.active].flatMap(([id, { pid }]) => (factsOf(pid) ? [] : id));
  }

  private expire(): void {
    if (performance.now() <= this.expiry) return;
    this.recent.clear();
    this.recentlyBarred.clear();
    this.expiry = performance.now() + REMEMBER_MS;
  }

  /**
   * Finds a process's runs by its label (see `RUN_LIMIT_BASE`), or else through its ancestors. Both are needed: a process whose
   * parent has exited keeps the label but loses its ancestors, and a process under sudo loses the label.
   */
  private runsOf(processId: number, parentId?: number): readonly Run[] | undefined {
    this.expire();
    if (processId <= 1 || this.recent.has(processId)) return this.recent.get(processId);
    const label = runIdOf(processId);
    const own = [...this.active.values()].find(({ pid }) => pid === processId) ?? this.active.get(label);
    const runs =
      own?.runs ?? this.ended.get(label) ?? this.runsOf(parentId ?? factsOf(processId)?.parentId ?? 0);
    this.recent.set(processId, runs);
    return runs;
  }
}
