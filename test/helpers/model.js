// A filesystem as plain objects, and a way to run the same steps on it and on flexfs.
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { Refusal } from '../../dist/fs/errno.js';
import { isDirectory } from '../../dist/format/inode.js';
import { bytesFrom, digest } from './data.js';
import { CALLER, contentOf } from './volume.js';

const name = fc.constantFrom('a', 'b', 'c');
const path = fc.array(name, { minLength: 1, maxLength: 3 }).map((names) => names.join('/'));
export const KINDS = [
  'save',
  'save',
  'patch',
  'mkdir',
  'mkdir',
  'unlink',
  'rmdir',
  'rename',
  'rename',
  'link',
  'chmod',
  'truncate',
];

export function steps(moreKinds = []) {
  const short = fc.oneof(name, path);
  return fc.record({
    kind: fc.constantFrom(...KINDS, ...moreKinds),
    path: short,
    other: short,
    n: fc.nat(9000),
  });
}

export const parentOf = (path) => path.slice(0, Math.max(0, path.lastIndexOf('/')));
export const under = (path, top) => path === top || path.startsWith(`${top}/`);

/** A Map from path to `{ mode, data }`; a directory has no data, and hard links share one object. */
export function emptyModel() {
  return new Map([['', { mode: 0o755 }]]);
}

/** One line per path, comparable between the model and a volume. */
export function describeModel(model) {
  const links = (file) => [...model.values()].filter((other) => other === file).length;
  const lines = [...model].map(([path, file]) => [
    path,
    file.mode,
    ...(file.data ? [digest(file.data), links(file)] : []),
  ]);
  return lines.map((line) => line.join(' ')).sort();
}

export function describeVersion(volume, version) {
  return describeTree(volume, volume.versions.treeOf(version));
}

/** As `describeModel`, after checking that the tree's names, places and counts agree. */
export function describeTree(volume, tree) {
  const entries = [...tree.walk(tree.resolve(''), '')];
  assert.equal(
    new Set(entries.map(({ inode }) => inode.number)).size,
    tree.root.rank,
    'no inode is left over',
  );
  for (const { path, inode } of entries) assert.ok(inode.places.some((place) => tree.pathAt(place) === path));
  const more = (inode) => (isDirectory(inode) ? [] : [digest(contentOf(volume, inode)), inode.places.length]);
  return entries.map(({ path, inode }) => [path, inode.mode & 0o7777, ...more(inode)].join(' ')).sort();
}

/** The errno that a step should give, after applying it to the model if it gives none. */
function applyToModel(model, { kind, path, other, n }) {
  const [file, target] = [model.get(path), model.get(other)];
  const hasEntries = (top) => [...model.keys()].some((each) => each !== top && under(each, top));
  const resized = (data, size) => Buffer.concat([data, Buffer.alloc(size)], size);
  if (kind === 'mkdir') return file ? 'EEXIST' : void model.set(path, { mode: 0o755 });
  if (kind === 'save' || kind === 'patch') {
    const saved = file ?? { mode: 0o644, data: Buffer.alloc(0) };
    const [offset, data] = [kind === 'save' ? 0 : n % 5000, bytesFrom(n, n + 1)];
    saved.data = resized(saved.data, Math.max(kind === 'save' ? 0 : saved.data.length, offset + data.length));
    saved.data.set(data, offset);
    return void model.set(path, saved);
  }
  if (!file) return 'ENOENT';
  if (kind === 'chmod') return void (file.mode = n & 0o777);
  if (kind === 'truncate') return file.data ? void (file.data = resized(file.data, n)) : 'EISDIR';
  if (kind === 'unlink') return file.data ? void model.delete(path) : 'EISDIR';
  if (kind === 'rmdir')
    return file.data ? 'ENOTDIR' : hasEntries(path) ? 'ENOTEMPTY' : void model.delete(path);
  if (kind === 'link') return !file.data ? 'EPERM' : target ? 'EEXIST' : void model.set(other, file);
  if (file === target) return undefined;
  if (under(other, path)) return 'EINVAL';
  if (target && !file.data !== !target.data) return file.data ? 'EISDIR' : 'ENOTDIR';
  if (target && hasEntries(other)) return 'ENOTEMPTY';
  for (const [from, moved] of [...model].filter(([each]) => under(each, path))) {
    model.delete(from);
    model.set(other + from.slice(path.length), moved);
  }
  return undefined;
}

function applyToBench(bench, { kind, path, other, n }) {
  const { fs } = bench;
  if (kind === 'mkdir') return bench.mkdir(path);
  if (kind === 'save' || kind === 'patch')
    return bench.save(path, bytesFrom(n, n + 1), kind === 'save' ? undefined : n % 5000);
  if (kind === 'unlink' || kind === 'rmdir') return fs.remove(bench.place(path), kind === 'rmdir');
  if (kind === 'rename')
    return fs.rename(bench.place(path), bench.place(other), { flags: 0, caller: CALLER });
  const node = bench.node(path);
  if (node === undefined) throw new Refusal('ENOENT');
  if (kind === 'link') return fs.link(node, bench.place(other));
  return fs.setAttributes(node, kind === 'chmod' ? { mode: n & 0o777 } : { size: n }, CALLER);
}

/** Runs a step on both. Steps that the kernel would stop before they reach flexfs are left out. True if the step was done. */
export function applyStep(bench, model, step) {
  const reachable = (path) => model.has(parentOf(path)) && !model.get(parentOf(path)).data;
  if (!reachable(step.path) || (['rename', 'link'].includes(step.kind) && !reachable(step.other))) return;
  if (['save', 'patch'].includes(step.kind) && model.has(step.path) && !model.get(step.path).data) return;
  let code;
  try {
    applyToBench(bench, step);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    code = error.code;
  }
  assert.equal(code, applyToModel(model, step));
  return code === undefined;
}

/** Checks the live tree, as a driver sees it, against the model. */
export function checkLive(bench, model) {
  for (const [path, file] of model) {
    const { mode, size, links } = bench.fs.attributes(bench.node(path));
    assert.equal(mode, file.mode | (file.data ? constants.S_IFREG : constants.S_IFDIR));
    if (file.data) {
      assert.deepEqual([size, digest(bench.read(path))], [file.data.length, digest(file.data)]);
      continue;
    }
    const children = [...model.keys()].filter((each) => each !== '' && parentOf(each) === path);
    const listed = [...bench.fs.entries(bench.node(path), 2, CALLER)].map((entry) => entry.name);
    assert.deepEqual(listed.sort(), children.map((child) => child.split('/').at(-1)).sort());
    assert.equal(links, 2 + children.filter((child) => !model.get(child).data).length);
  }
}

export function copyOf(model) {
  const copies = new Map([...model.values()].map((file) => [file, { ...file }]));
  return new Map([...model].map(([path, file]) => [path, copies.get(file)]));
}
