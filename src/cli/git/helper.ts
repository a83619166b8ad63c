import { existsSync } from 'node:fs';
import { fromText, type Binary } from '../../encoding/bytes.js';
import { checkKind } from '../../git/kind.js';
import { idOf, type Update } from '../../git/receive.js';
import { askGit } from '../../git/repository.js';
import { send } from '../../git/send.js';
import { receiveGitPush } from '../../operations/client/git-push.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError } from '../../util/errors.js';
import { BRANCH_PREFIX, refsOf } from '../../volume/git-names.js';
import { settingsOf } from '../../volume/settings.js';
import type { Volume } from '../../volume/volume.js';
import { terminal } from '../input/terminal.js';
import { notify } from '../output/print.js';
import { Progress } from '../output/progress.js';
import { looksLikeClone, makeAbsolute, type GitRemote } from './address.js';

const SWITCHES = [
  'progress',
  'dry-run',
  'atomic',
  'force',
  'cloning',
  'followtags',
  'object-format',
  'verbosity',
  'cas',
  'force-if-includes',
];

/** Undoes the C-style quoting that Git applies to the value of an option. */
function unquote(value: Binary): Binary {
  if (!value.startsWith('"')) return value;
  return value
    .slice(1, -1)
    .replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
      code.length === 3 ? String.fromCharCode(parseInt(code, 8)) : code,
    );
}

/** Carries out the commands of one conversation with Git. Each returns the lines of its answer. */
export class Helper {
  private readonly options = new Map<string, string>();
  /**
   * For each ref, the id that was last listed to Git. `leases` has the ids that --force-with-lease expects.
   */
  private readonly listed = new Map<Binary, string>();
  private readonly leases = new Map<Binary, string>();
  private wantsDepth = false;
  private readonly store: string;

  constructor(private readonly remote: GitRemote) {
    this.store = remote.store;
  }

  option(name: string, value: Binary): string {
    if (name === 'pushcert' && value === 'if-asked') return 'ok';
    this.wantsDepth ||= /^(depth|deepen-(since|not))$/.test(name) && value !== '0';
    if (name === 'filter') notify('a flexfs remote sends every object, so the filter is ignored');
    if (!SWITCHES.includes(name)) return 'unsupported';
    const [ref, id] = unquote(value).split(':');
    if (name === 'cas') this.leases.set(ref, /^0*$/.test(id) ? '' : id);
    this.options.set(name, value || 'true');
    return 'ok';
  }

  async list(isForPush: boolean): Promise<Binary[]> {
    if (isForPush && !existsSync(this.store)) return [];
    return this.read((volume) => {
      const { git: format } = settingsOf(volume);
      const lines = format && this.options.has('object-format') ? [`:object-format ${format}`] : [];
      const refs = refsOf(volume);
      if (refs.length === 0 && !isForPush && looksLikeClone()) makeAbsolute(this.remote);
      const usual = BRANCH_PREFIX + volume.head.branch;
      if (!isForPush && refs.some(({ name }) => name === usual)) lines.push(`@${usual} HEAD`);
      for (const ref of refs) {
        this.listed.set(ref.name, idOf(volume, ref));
        lines.push(`${this.listed.get(ref.name)} ${ref.name}`);
        if (!isForPush && ref.tags.length > 0)
          lines.push(`${idOf(volume, { ...ref, tags: [] })} ${ref.name}^{}`);
      }
      return lines;
    });
  }

  async fetch(requests: readonly Binary[]): Promise<Binary[]> {
    if (this.wantsDepth && askGit(['rev-parse', '--is-shallow-repository']) === 'true') {
      throw new UnableError('a flexfs remote cannot deepen a shallow repository; clone it anew');
    }
    if (this.wantsDepth) notify('a flexfs remote sends whole histories, so the depth is ignored');
    if (this.isOn('cloning')) makeAbsolute(this.remote);
    const progress = this.progress();
    const ids = [...new Set(requests.map((request) => request.split(' ')[0]))];
    const onCommit = (done: number, total: number) =>
      progress.update(() => `Reading commits: ${done} of ${total}`);
    const options = { followsTags: this.isOn('followtags'), onCommit };
    const keep = await this.read((volume) => send(volume, ids, options)).finally(() => progress.end());
    return keep ? [`lock ${keep}`] : [];
  }

  async push(requests: readonly Binary[]): Promise<Binary[]> {
    const updates = requests.map((request): Update => {
      const [, plus, source, name] = /^(\+?)(.*):([^:]*)$/s.exec(request) ?? [];
      const isForced = plus === '+' || this.isOn('force') || this.leases.has(name);
      return {
        source,
        name,
        isForced,
        expected: (plus ? undefined : this.leases.get(name)) ?? this.listed.get(name) ?? '',
      };
    });
    const isDryRun = this.isOn('dry-run');
    if (isDryRun && !existsSync(this.store)) return updates.map(({ name }) => `ok ${name}`);
    const progress = this.progress();
    const onCommit = (count: number) => progress.update(() => `Storing commits: ${count}`);
    const options = { isAtomic: this.isOn('atomic'), isDryRun, onCommit };
    const onCreated = () => this.options.get('verbosity') === '0' || notify(`created ${this.store}`);
    const refusals = await receiveGitPush(
      terminal,
      { store: this.store, onCreated },
      updates,
      options,
    ).finally(() => progress.end());
    const reasonOf = (name: Binary) => fromText(refusals.get(name) as string);
    return updates.map(({ name }) => (refusals.has(name) ? `error ${name} ${reasonOf(name)}` : `ok ${name}`));
  }

  private isOn(name: string): boolean {
    return this.options.get(name) === 'true';
  }

  private progress(): Progress {
    return new Progress(this.isOn('progress'));
  }

  private read<Result>(work: (volume: Volume) => Result | Promise<Result>): Promise<Result> {
    return readVolume(terminal, { store: this.store }, ({ volume }) => {
      checkKind(volume);
      return work(volume);
    });
  }
}
