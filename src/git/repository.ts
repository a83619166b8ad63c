/** Accesses the user's repository by running the plumbing commands of the installed git. */
import { type ChildProcessWithoutNullStreams, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { pipeline } from 'node:stream/promises';
import type { Binary } from '../encoding/bytes.js';
import { UnableError } from '../util/errors.js';

/** Turns off replace refs and grafts, so that git returns the objects as they are stored. */
const ENVIRONMENT: NodeJS.ProcessEnv = {
  ...process.env,
  GIT_NO_REPLACE_OBJECTS: '1',
  GIT_GRAFT_FILE: '/dev/null/none',
};

/**
 * Turns off lazy fetching. In a partial clone, git fetches a missing object, which may start this program
 * again, endlessly. GIT_ALLOW_PROTOCOL is for versions of git that lack GIT_NO_LAZY_FETCH.
 */
const NO_FETCHING = { GIT_NO_LAZY_FETCH: '1', GIT_ALLOW_PROTOCOL: '' };

/** The repository that `withScratchRepository` has put in the place of the user's. */
let scratch: { GIT_DIR: string } | undefined;

function environment({ mayFetch = false } = {}): NodeJS.ProcessEnv {
  return { ...ENVIRONMENT, ...(mayFetch ? {} : NO_FETCHING), ...scratch };
}

/** Runs `work` with all of this module acting on a new, empty repository whose path starts with `path`. It is removed afterwards. */
export async function withScratchRepository<Result>(
  path: string,
  format: string,
  work: () => Promise<Result>,
): Promise<Result> {
  scratch = { GIT_DIR: mkdtempSync(path) };
  try {
    await start(['init', '--quiet', '--bare', `--object-format=${format}`]).ended;
    return await work();
  } finally {
    rmSync(scratch.GIT_DIR, { recursive: true, force: true });
    scratch = undefined;
  }
}

export interface ObjectInfo {
  readonly id: string;
  readonly type: string;
  readonly size: number;
}

/** Runs git and returns its output without the last newline, or undefined if git fails. */
export function askGit(words: readonly string[], input = ''): Binary | undefined {
  const { status, stdout, error } = spawnSync('git', words, {
    env: environment(),
    input,
    encoding: 'latin1',
  });
  if (error && status === null) throw new UnableError(`cannot run git: ${error.message}`);
  return status === 0 ? stdout.replace(/\n$/, '') : undefined;
}

/** Starts git. If git fails, `ended` rejects with its error message. */
function start(
  words: readonly string[],
  env = environment(),
): { child: ChildProcessWithoutNullStreams; ended: Promise<void> } {
  const child = spawn('git', words, { env });
  let said = '';
  child.stderr.on('data', (text: Buffer) => (said = (said + text.toString()).slice(-1000)));
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(([status]) => {
    if (status !== 0)
      throw new UnableError(`git ${words[0]} failed: ${said.trim().replace(/\s*\n\s*/g, '; ')}`);
  });
  ended.catch(() => {});
  return { child, ended };
}

/** The commits that `tip` reaches and `known` do not, parents first. */
export async function* commitsBetween(known: readonly string[], tip: string): AsyncGenerator<string> {
  const { child, ended } = start(['rev-list', '--date-order', '--reverse', '--stdin']);
  child.stdin.end([tip, ...known.map((id) => `^${id}`), ''].join('\n'));
  try {
    yield* createInterface({ input: child.stdout });
    await ended;
  } finally {
    child.kill();
  }
}

/**
 * Adds a pack to the repository. Resolves to the path of the `.keep` file, which protects the pack from
 * `git gc` until the refs are written.
 */
export async function indexPack(pack: AsyncIterable<Uint8Array>): Promise<string> {
  const { child, ended } = start(
    ['index-pack', '--stdin', '--fix-thin', '--keep=git-remote-flexfs'],
    environment({ mayFetch: true }),
  );
  const output = child.stdout.toArray();
  await pipeline(pack, child.stdin).finally(() => ended);
  const [, name] = Buffer.concat((await output) as Buffer[])
    .toString()
    .trim()
    .split('\t');
  return askGit([
    'rev-parse',
    '--path-format=absolute',
    '--git-path',
    `objects/pack/pack-${name}.keep`,
  ]) as Binary;
}

/** Reads objects one at a time from a long-running `git cat-file`. */
export class ObjectReader {
  private readonly process: ReturnType<typeof start>;
  private readonly chunks: AsyncIterator<Buffer, undefined>;
  private rest: Buffer = Buffer.alloc(0);

  constructor(private readonly withContent: boolean) {
    this.process = withContent
      ? start(['cat-file', '--batch'], environment({ mayFetch: true }))
      : start(['cat-file', '--batch-check']);
    this.chunks = this.process.child.stdout[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
  }

  /**
   * Reads the object that an id or ref names, and passes its content to `take` in parts. Resolves to
   * undefined if there is no such object.
   */
  async read(
    name: Binary,
    take?: (part: Buffer, info: ObjectInfo) => void | Promise<void>,
  ): Promise<ObjectInfo | undefined> {
    this.process.child.stdin.write(`${name}\n`, 'latin1');
    while (!this.rest.includes(10)) this.rest = Buffer.concat([this.rest, await this.next()]);
    const end = this.rest.indexOf(10);
    const [, id, type, size] = /^([0-9a-f]+) (\w+) (\d+)$/.exec(this.rest.toString('latin1', 0, end)) ?? [];
    this.rest = this.rest.subarray(end + 1);
    if (id === undefined) return undefined;
    const info = { id, type, size: Number(size) };
    let failure: { error: unknown } | undefined;
    // If `take` fails, the rest of the object is still read, or it would be parsed as the next answer.
    for (let left = this.withContent ? info.size + 1 : 0; left > 0;) {
      if (this.rest.length === 0) this.rest = await this.next();
      const part = this.rest.subarray(0, left);
      this.rest = this.rest.subarray(part.length);
      left -= part.length;
      try {
        if (!failure) await take?.(left === 0 ? part.subarray(0, -1) : part, info);
      } catch (error) {
        failure = { error };
      }
    }
    if (failure) throw failure.error;
    return info;
  }

  close(): void {
    this.process.child.kill();
  }

  private async next(): Promise<Buffer> {
    const { value } = await this.chunks.next();
    if (value) return value;
    await this.process.ended;
    throw new UnableError('git cat-file ended early');
  }
}
