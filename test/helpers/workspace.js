// Random work with real Git and real SQLite, and a view of the result that knows nothing of flexfs.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import Sqlite from 'better-sqlite3';

export const REPOSITORY = 'repo/.git';

const MODES = ['delete', 'truncate', 'persist', 'memory', 'off', 'wal'];
const FILES = ['notes', '.env', 'cache/a', 'cache/b', 'data/n.csv', 'repo/f', 'repo/g'];
const RULES = ['.git/', 'cache/', '.env', 'data/', '*.db*', '*.csv'];

export const SET_UP = `
  git config --global user.name T; git config --global user.email t@example.org; git config --global gc.auto 0
  mkdir cache data; git init -q -b main --template= repo; echo 0 | tee ${FILES.join(' ')} >/dev/null
  git -C repo add .; git -C repo commit -qm first
  for mode in ${MODES.join(' ')}; do sqlite3 data/$mode.db "pragma journal_mode=$mode; create table t (a, b)" >/dev/null; done`;

/** A shell command that may fail, as Git's do when there is nothing to do. `token` makes what it writes unique. */
export function randomAction(dice, token) {
  const insert = (mode, first = '') =>
    `sqlite3 data/${mode}.db ${first} 'pragma journal_mode=${mode}' "insert into t values ('${token}', zeroblob(5000))"`;
  const git = [
    `echo ${token} >${dice.pick(['f', 'g', 'h'])}; git add -A; git commit -m ${token}`,
    `echo ${token} >${token}; git add -A; git commit -m ${token}`,
    `git branch ${token}`,
    `git checkout -b ${token} HEAD~1; echo ${token} >${token}; git add -A; git commit -m ${token}`,
    `echo ${token} >f; git stash`,
    `git worktree add ../wt-${token} && cd ../wt-${token} && echo ${token} >w && git add w && git commit -m ${token}`,
    'git rebase main || git rebase --abort',
    'git gc --prune=now',
    'touch f g; git status',
  ];
  const file = dice.pick(FILES);
  return dice.pick([
    ...[0, 1, 2].map(() => `cd repo && { ${dice.pick(git)}; }`),
    insert(dice.pick(MODES)),
    insert('wal', dice.pick(['', "'.dbconfig no_ckpt_on_close on'"])),
    `mkdir -p cache; echo ${token} >${file}`,
    dice.pick([`rm ${file}`, 'rm -r cache', `echo ${token} >${file}.new; mv ${file}.new ${file}`]),
    `echo '${RULES.filter(() => dice.below(3) === 0).join('\\n')}' | xargs -0 printf >.flexfsignore`,
  ]);
}

/**
 * Maps each file, database and repository to its state, and asserts that all are sound. It works on a copy, since Git and SQLite
 * write even when they only read. `commits` are those that a ref or the stash leads to.
 */
export function observe(drive) {
  const copy = `${drive.home}/copy`;
  const said =
    drive.sh(`rm -rf ~/copy; cp -a . ~/copy; cd ~/copy/repo; git fsck --no-dangling --no-progress >&2
    git for-each-ref; git stash list --format=%H; cat .git/HEAD; git ls-files -s; echo ---
    git rev-list --all $(git stash list --format=%H)`);
  const [repository, commits] = said.split('---\n');
  const state = new Map([[REPOSITORY, repository]]);
  const paths = readdirSync(copy, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => `${parentPath}/${name}`.slice(copy.length + 1));
  for (const path of paths.filter((each) => !/\.git(\/|$)|-(wal|shm|journal)$/.test(each))) {
    const isDatabase = /\.db$/.test(path);
    state.set(path, isDatabase ? rowsOf(`${copy}/${path}`) : readFileSync(`${copy}/${path}`, 'utf8'));
  }
  assert.ok(!existsSync(`${copy}/${REPOSITORY}/index.lock`), 'no lock is left');
  return Object.assign(state, { commits: commits.split('\n').filter(Boolean) });
}

function rowsOf(path) {
  const db = new Sqlite(path);
  assert.equal(db.pragma('integrity_check', { simple: true }), 'ok', path);
  const rows = db.prepare('select a from t').pluck().all().join();
  db.close();
  return rows;
}

export function pathsIn(...states) {
  return new Set(states.flatMap((state) => [...state.keys()]));
}

/** The item of a list of conflicts that is about a path, or about a folder above it. */
export function listedFor(list, path) {
  return list.find((item) => path === item.path || path.startsWith(`${item.path}/`));
}
