#!/usr/bin/env node
/** git-remote-flexfs: the conversation of gitremote-helpers(7). Ref names are bytes, so it is held in latin1. */
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { settleDaemon } from '../daemon/protocol.js';
import { fromBinary, fromText, type Binary } from '../encoding/bytes.js';
import { UnableError, UsageError } from '../errors.js';
import { checkKind, idOf, receive, type Update } from '../git/receive.js';
import { askGit } from '../git/repository.js';
import { send } from '../git/send.js';
import { isUrl } from '../remote/connect.js';
import { explain, extendSqlite } from '../store/sqlite/connection.js';
import { StoreBusyError } from '../store/sqlite/lock.js';
import { canonicalPath } from '../system.js';
import { BRANCH_PREFIX, refsOf } from '../volume/git-names.js';
import { createVolume } from '../volume/opening/create.js';
import { OwnedVolume } from '../volume/opening/owned-volume.js';
import { settingsOf } from '../volume/settings.js';
import type { Volume } from '../volume/volume.js';
import { unlockWith } from './input/secrets.js';
import { findTarget, textPath } from './input/target.js';
import { fail, notify, write } from './output/print.js';
import { Progress } from './output/progress.js';
import { readVolume } from './read.js';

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
const BUSY_MS = 60_000;

function reply(lines: readonly Binary[]): void {
  write(fromBinary([...lines, ''].map((line) => `${line}\n`).join('')));
}

/** Git quotes the value of an option as C does. */
function unquote(value: Binary): Binary {
  if (!value.startsWith('"')) return value;
  return value
    .slice(1, -1)
    .replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
      code.length === 3 ? String.fromCharCode(parseInt(code, 8)) : code,
    );
}

class Helper {
  private readonly options = new Map<string, string>();
  /** The ids that Git was last told of, and those that --force-with-lease insists on. */
  private readonly listed = new Map<Binary, string>();
  private readonly leases = new Map<Binary, string>();
  private wantsDepth = false;

  constructor(
    private readonly store: string,
    private readonly remoteName: string,
  ) {}

  option(name: string, value: Binary): string {
    if (name === 'pushcert' && value === 'if-asked') return 'ok';
    this.wantsDepth ||= /^(depth|deepen-(since|not))$/.test(name) && value !== '0';
    if (!SWITCHES.includes(name)) return 'unsupported';
    const [ref, id] = unquote(value).split(':');
    if (name === 'cas') this.leases.set(ref, /^0*$/.test(id) ? '' : id);
    this.options.set(name, value || 'true');
    return 'ok';
  }

  async list(isForPush: boolean): Promise<Binary[]> {
    if (isForPush && !existsSync(this.store)) return [];
    return this.read((volume) => {
      const lines =
        volume.isGit && this.options.has('object-format') ? [`:object-format ${settingsOf(volume).git}`] : [];
      const refs = refsOf(volume);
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
    // Git makes a local path absolute as it clones, but keeps a helper's address as it was typed.
    if (this.isOn('cloning')) askGit(['config', `remote.${this.remoteName}.url`, `flexfs::${this.store}`]);
    const progress = this.progress();
    const ids = [...new Set(requests.map((request) => request.split(' ')[0]))];
    const show = (done: number, total: number) =>
      progress.update(() => `Reading commits: ${done} of ${total}`);
    const keep = await this.read((volume) => send(volume, ids, show)).finally(() => progress.end());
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
    const owned = await this.openToWrite();
    let refusals;
    try {
      owned.notices.forEach(notify);
      owned.volume.store.checkpointInBackground();
      owned.volume.files.chunker.useAddon();
      refusals = await receive(owned.volume, updates, { isAtomic: this.isOn('atomic'), isDryRun, onCommit });
    } catch (error) {
      throw explain(error);
    } finally {
      progress.end();
      await owned.close();
    }
    // This has a mount of the volume show the push.
    await settleDaemon(canonicalPath(this.store), false);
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
    return readVolume({ store: this.store, path: '' }, ({ volume }) => {
      checkKind(volume);
      return work(volume);
    });
  }

  /** Pushes take turns. */
  private async openToWrite(): Promise<OwnedVolume> {
    const daemon = await settleDaemon(canonicalPath(this.store), false);
    extendSqlite();
    if (!existsSync(this.store)) (await createVolume(this.store)).forEach(notify);
    for (const end = Date.now() + BUSY_MS; ; await sleep(50)) {
      try {
        return await OwnedVolume.open(this.store, { unlock: unlockWith('needed', daemon?.secrets) });
      } catch (error) {
        if (!(error instanceof StoreBusyError) || (daemon && !daemon.readOnly) || Date.now() > end)
          throw error;
      }
    }
  }
}

function storeAt(address: string | undefined): string {
  if (!address) throw new UsageError('Git runs this program; use git push flexfs::/path/to/store.db main');
  if (isUrl(address))
    throw new UnableError(
      'a Git remote must be a store on this machine; flexfs clone and flexfs push carry it to a URL',
    );
  const path = textPath('store', address.replace(/^~(?=\/)/, homedir()));
  return existsSync(path) ? findTarget(path).store : path;
}

async function main(): Promise<void> {
  const helper = new Helper(storeAt(process.argv[3]), process.argv[2]);
  let batch: { command: 'fetch' | 'push'; requests: Binary[] } | undefined;
  for await (const line of createInterface({ input: process.stdin.setEncoding('latin1') })) {
    const [, command, rest] = /^([^ ]*) ?(.*)$/s.exec(line) as string[];
    if (command === 'capabilities') reply(['option', 'fetch', 'push', 'object-format']);
    else if (command === 'option')
      write(`${helper.option(rest.split(' ')[0], rest.replace(/^[^ ]* ?/, ''))}\n`);
    else if (command === 'list') reply(await helper.list(rest === 'for-push'));
    else if (command === 'fetch' || command === 'push')
      (batch ??= { command, requests: [] }).requests.push(rest);
    else if (command !== '')
      throw new UsageError(`Git asked for '${command}', which this helper does not know`);
    else if (!batch) return;
    else {
      reply(await helper[batch.command](batch.requests));
      batch = undefined;
    }
  }
}

void main()
  .catch(fail)
  .finally(() => process.stdin.destroy());
