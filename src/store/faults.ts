import { shellWords } from '../encoding/shell.js';
import { withNextStep, type Warn } from '../util/errors.js';
import { explain, isDamage } from './sqlite/connection.js';

const MOST_KEPT = 20;

export function repairAdvice(path: string): string {
  return `run flexfs repair ${shellWords([path])}`;
}

/** Translates an error as `explain` does. If it reports damage to the store at `path`, this adds advice on what to do next. */
export function withRepairAdvice(error: unknown, path: string): unknown {
  return withNextStep(explain(error), repairAdvice(path));
}

/** The damage that an open store has met and worked around. Each fault is reported once. */
export class Faults {
  private readonly noted = new Set<string>();

  constructor(
    private readonly path: string,
    private readonly warn: Warn,
  ) {}

  get all(): string[] {
    return [...this.noted];
  }

  note(fault: string): void {
    if (this.noted.has(fault) || this.noted.size === MOST_KEPT) return;
    this.noted.add(fault);
    this.warn(`${fault}; ${repairAdvice(this.path)}`);
  }

  /** Records that `what` is damaged, if the error indicates damage. Returns false for any other error. */
  noteError(what: string, error: unknown): boolean {
    if (isDamage(error)) this.note(`${what} is damaged`);
    return isDamage(error);
  }

  /** Returns the result of `read`, or undefined after noting that `what` is damaged. */
  tolerate<Result>(what: string, read: () => Result): Result | undefined {
    try {
      return read();
    } catch (error) {
      if (this.noteError(what, error)) return undefined;
      throw explain(error);
    }
  }
}
