// One writer of the kill harness. It journals what it is about to save, and then that the save has returned.
import * as fs from 'node:fs';
import { Dice, digest } from './data.js';

const [mount, folder, journal, seed] = process.argv.slice(2);
const dice = new Dice(seed);
const note = (word, name, data) =>
  fs.appendFileSync(journal, `${word} ${folder}/${name} ${data ? digest(data) : 'none'}\n`);
const pathOf = (name) => `${mount}/${folder}/${name}`;

function save(name, content, act) {
  note('will', name, content);
  act();
  note('did', name, content);
}

function writeInParts(name, flags, data, offset) {
  const fd = fs.openSync(pathOf(name), flags);
  try {
    const size = 1 + (data.length >> dice.below(4));
    for (let at = 0; at < data.length; at += size)
      fs.writeSync(fd, data, at, Math.min(size, data.length - at), offset + at);
    if (dice.below(10) === 0) fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** One system call, since Node's recursive mkdir and rm hide a lost connection behind other errors. */
function unless(code, call, name) {
  try {
    call(pathOf(name));
  } catch (error) {
    if (error.code !== code) throw error;
  }
}

function step() {
  const name = `file-${dice.below(12)}`;
  const data = dice.below(3)
    ? dice.bytes(1 + dice.below(dice.below(40) ? 20_000 : 3_000_000))
    : Buffer.alloc(9000, seed);
  const old = fs.existsSync(pathOf(name)) ? fs.readFileSync(pathOf(name)) : undefined;
  const kind = dice.pick(old ? ['replace', 'rename', 'patch', 'append', 'remove', 'other'] : ['replace']);
  if (kind === 'replace') save(name, data, () => writeInParts(name, 'w', data, 0));
  if (kind === 'rename') {
    save('temporary', data, () => writeInParts('temporary', 'w', data, 0));
    note('will', 'temporary');
    save(name, data, () => fs.renameSync(pathOf('temporary'), pathOf(name)));
  }
  if (kind === 'patch' || kind === 'append') {
    const offset = kind === 'patch' ? dice.below(old.length) : old.length;
    const content = Buffer.concat([old.subarray(0, offset), data, old.subarray(offset + data.length)]);
    save(name, content, () => writeInParts(name, 'r+', data, offset));
  }
  // These only gather, so a kill may undo them.
  if (kind === 'remove') {
    note('will', name);
    fs.unlinkSync(pathOf(name));
  }
  if (kind === 'other') {
    fs.chmodSync(pathOf(name), 0o600 | dice.below(64));
    const [made, removed] = [0, 1].map(() => `folder-${dice.below(5)}`);
    for (const each of [made, `${made}/inner`]) unless('EEXIST', fs.mkdirSync, each);
    for (const each of [`${removed}/inner`, removed]) unless('ENOENT', fs.rmdirSync, each);
  }
}

// The harness writes a word once the drive is mounted.
if (fs.readSync(0, Buffer.alloc(8)) === 0) process.exit();
try {
  unless('EEXIST', fs.mkdirSync, '');
  for (;;) step();
} catch (error) {
  if (!['ENOTCONN', 'ECONNABORTED'].includes(error.code)) throw error;
}
