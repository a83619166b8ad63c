// The intent log lies on the untrusted disk, so a replay must take from it only what the owner saved, in order.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { assembleSnapshot, assembleWriter } from '../../../dist/operations/assemble.js';
import { OwnerKey } from '../../../dist/trust/owner-key.js';
import { idOf, logKeyOf, sealFrame } from '../../../dist/volume/pipeline/log-format.js';
import { LogReader } from '../../../dist/volume/pipeline/log-reader.js';
import { passesAudit } from '../../helpers/audit.js';
import { Crashed, PIPELINED, historyOf } from '../../helpers/crashed.js';
import { Dice, bytesFrom } from '../../helpers/data.js';
import { CALLER, Workbench } from '../../helpers/volume.js';

const SAVES = 12;
const FOREIGN = /intents does not belong to this store as it is now, and was moved to \S+-intents\.\d+$/;

/** A store with one version besides the first, and `SAVES` more in its log. `truth` is the history that they make. */
async function crash(t, options) {
  const bench = await Workbench.for(t, 2048, { ...PIPELINED, ...options });
  await bench.fs.saver.exclusively(() => bench.save('first', bytesFrom('first', 5000)));
  bench.mkdir('secret-folder');
  for (let i = 0; i < SAVES; i++)
    bench.save(
      `secret-folder/secret-name-${i % 5}`,
      Buffer.from(`secret content ${i}`.repeat(1 + 5 * (i % 2))),
      7 * i,
    );
  const crashed = new Crashed(bench);
  await bench.fs.catchUp();
  return { bench, crashed, truth: historyOf(bench.volume) };
}

const { bench, crashed, truth } = await crash(t);
const upTo = (saves) => truth.slice(0, 2 + saves);
const logOf = (...indexes) =>
  Buffer.concat([crashed.header, ...indexes.map((index) => crashed.frame(index))]);

t.test('a replay gives the versions that the committer gives, each time, and leaves one file', async (t) => {
  t.equal(truth.length, 2 + SAVES);
  t.same((await crashed.replay(logOf())).versions, upTo(0), 'the store alone lacks them');
  for (let i = 0; i < 2; i++)
    t.same(await crashed.replay(), { versions: truth, notices: [], files: ['store.db'] });
});

t.test('a log that comes back after its replay adds nothing, and raises no alarm', async (t) => {
  const path = crashed.layOut();
  await (await assembleWriter(path)).close();
  writeFileSync(`${path}-intents`, crashed.log);
  const { volume, notices, close } = await assembleWriter(path);
  t.same([historyOf(volume), notices, existsSync(`${path}-intents`)], [truth, [], false]);
  t.ok(passesAudit(volume));
  await close();
});

t.test('a torn log gives the saves before the tear', async (t) => {
  for (const index of [0, 1, 5, SAVES - 1]) {
    const { position, size } = crashed.frames[index];
    for (const end of [position, position + 10, position + size - 1]) {
      t.same((await crashed.replay(crashed.log.subarray(0, end))).versions, upTo(index));
      t.same(
        (await crashed.replay(Buffer.from(crashed.log).fill(0, end, position + size))).versions,
        upTo(index),
      );
    }
  }
});

t.test('an edited frame is left out, with all after it, and a notice says so', async (t) => {
  const edited = Buffer.from(crashed.log);
  edited[crashed.frames[3].position + 50] ^= 1;
  const { versions, notices } = await crashed.replay(edited);
  t.same(versions, upTo(3));
  t.match(notices, [/^9 saves are left out, because the end of \S+ was not written whole, or was changed$/]);
});

t.test('frames cannot be dropped, repeated, swapped or renumbered', async (t) => {
  t.same((await crashed.replay(logOf(0, 1, 3, 4))).versions, upTo(2));
  t.same((await crashed.replay(logOf(0, 1, 1, 2))).versions, upTo(2));
  t.same((await crashed.replay(logOf(1, 0, 2))).versions, upTo(0));
  const renumbered = logOf(0, 2);
  renumbered.writeUIntBE(crashed.frames[1].sequence, crashed.frames[1].position + 6, 6);
  t.same((await crashed.replay(renumbered)).versions, upTo(1));
});

t.test("a frame that anyone seals without the owner's key is refused", async (t) => {
  const { header, entry } = LogReader.with(`${bench.path}-intents`, (log) => ({
    header: log.header,
    entry: log.entriesOf(log.frames, logKeyOf(bench.volume, log.header))[0],
  }));
  const logBy = (signingKey) => {
    const key = logKeyOf({ signingKey, head: signingKey, encryption: bench.volume.encryption }, header);
    return Buffer.concat([crashed.header, sealFrame(key, idOf(header), crashed.frames[0], entry)]);
  };
  t.same(
    (await crashed.replay(logBy(bench.volume.signingKey))).versions,
    upTo(1),
    "the owner's key would do",
  );
  t.same((await crashed.replay(logBy(OwnerKey.generate()))).versions, upTo(0));
});

t.test("another store's log is set aside, also if its header is made to fit", async (t) => {
  const other = (await crash(t)).crashed;
  const outcome = await crashed.replay(other.log);
  t.same(outcome.versions, upTo(0));
  t.match(outcome, { notices: [FOREIGN], files: ['store.db', /intents\.\d+$/] });
  const disguised = Buffer.from(other.log);
  crashed.header.copy(disguised, 48, 48);
  t.same((await crashed.replay(disguised)).versions, upTo(0));
});

t.test('an older log adds nothing to a store that has gone on', async (t) => {
  await t.test('in the same mount', async (t) => {
    const { bench, crashed: older } = await crash(t);
    await bench.fs.saver.exclusively(() => bench.save('later', Buffer.from('later')));
    const history = historyOf(bench.volume);
    bench.save('last', Buffer.from('last'));
    const newer = new Crashed(bench);
    t.same(await newer.replay(older.log), { versions: history, notices: [], files: ['store.db'] });
    const renumbered = Buffer.concat([older.header, older.frame(0)]);
    renumbered.writeUIntBE(newer.frames[0].sequence, older.header.length + 6, 6);
    t.same((await newer.replay(renumbered)).versions, history);
  });
  process.env.XDG_STATE_HOME = bench.home;
  const path = crashed.layOut(logOf());
  const writer = await assembleWriter(path);
  writer.fs.make({ parent: 1, name: 'another way' }, { mode: 0o40755 }, CALLER);
  writer.fs.commitChanges();
  const history = historyOf(writer.volume);
  await writer.close();
  writeFileSync(`${path}-intents`, crashed.log);
  const { volume, notices, close } = await assembleWriter(path);
  t.same(historyOf(volume), history);
  t.match(notices, [FOREIGN]);
  await close();
});

t.test('whatever else lies in the place of the log is set aside unread', async (t) => {
  const outside = join(bench.home, 'outside');
  writeFileSync(outside, crashed.log);
  const makers = [
    (path) => symlinkSync(outside, path),
    (path) => mkdirSync(path),
    (path) => execFileSync('mkfifo', [path]),
    (path) => (writeFileSync(path, 'x'), truncateSync(path, 2 ** 40)),
  ];
  for (const make of makers)
    t.match(await crashed.replay(make), { versions: { length: 2 }, notices: [FOREIGN] });
  t.ok(readFileSync(outside).equals(crashed.log));
});

t.test(
  'a fuzzed log never crashes or hangs its reader, and gives only the first saves as they were',
  async (t) => {
    const dice = new Dice(process.env.FLEXFS_SEED ?? 'intents');
    const rounds = Number(process.env.FLEXFS_RUNS ?? 3000);
    const somewhere = (log) =>
      dice.below(2) ? dice.below(log.length + 1) : dice.pick(crashed.frames).position + dice.below(24);
    const MUTATIONS = [
      (log, at) => log.subarray(0, at),
      (log, at) => Buffer.concat([log.subarray(0, at), dice.bytes(1), log.subarray(at + 1)]),
      (log, at) =>
        Buffer.concat([
          log.subarray(0, at),
          Buffer.alloc(1 + dice.below(8), dice.pick([0, 255])),
          log.subarray(at + dice.below(9)),
        ]),
      (log, at) => Buffer.concat([log.subarray(0, at), log.subarray(somewhere(log))]),
      (log) => Buffer.concat([log, dice.bytes(dice.below(100))]),
    ];
    const path = join(bench.home, 'fuzzed');
    const entriesIn = (log) => {
      writeFileSync(path, log);
      return LogReader.with(path, (found) =>
        found.header ? found.entriesOf(found.frames, logKeyOf(bench.volume, found.header)) : [],
      );
    };
    const real = entriesIn(crashed.log);
    const lengths = new Set();
    for (let round = 0; round < rounds; round++) {
      let { log } = crashed;
      for (let count = 1 + dice.below(3); count > 0; count--) log = dice.pick(MUTATIONS)(log, somewhere(log));
      for (const entry of entriesIn(log)) assert.ok(real.some((each) => each.equals(entry)));
      if (round % 25 > 0) continue;
      const { versions } = await crashed.replay(log);
      assert.deepEqual(versions, truth.slice(0, Math.max(2, versions.length)));
      lengths.add(versions.length);
    }
    t.ok(real.length === SAVES && lengths.size > 5, `replays stopped at ${lengths.size} places`);
  },
);

t.test('a reader replays the log if it has the key, and otherwise says how many saves wait', async (t) => {
  const read = async () => {
    const { volume, notices, close } = await assembleSnapshot(path);
    const versions = historyOf(volume);
    await close();
    return { versions, notice: notices.find((notice) => !notice.includes('is a copy of')) };
  };
  const path = crashed.layOut();
  process.env.XDG_STATE_HOME = join(bench.home, 'stranger');
  t.match(await read(), {
    versions: { length: 2 },
    notice: /^12 saves are waiting in \S+-intents, .* the owner's key/,
  });
  process.env.XDG_STATE_HOME = bench.home;
  t.same(await read(), { versions: truth, notice: undefined });
});

t.test("a writer without the owner's key keeps the log, and it can be used later", async (t) => {
  const path = crashed.layOut();
  process.env.XDG_STATE_HOME = join(bench.home, 'stranger');
  const stranger = await assembleWriter(path);
  await stranger.close();
  const [, aside] = /^12 saves are in .* moved to (\S+); /m.exec(stranger.notices.join('\n'));
  renameSync(aside, `${path}-intents`);
  process.env.XDG_STATE_HOME = bench.home;
  const { volume, close } = await assembleWriter(path);
  t.same(historyOf(volume), truth);
  await close();
});

t.test(
  "an encrypted volume's log shows no name or content, and opens only with the passphrase",
  async (t) => {
    const { bench, crashed, truth } = await crash(t, { passphrase: 'passphrase' });
    t.equal(crashed.frames.length, SAVES);
    t.notOk(crashed.log.includes('secret'));
    const { signingKey, head } = bench.volume;
    const withAnchorAlone = LogReader.with(`${bench.path}-intents`, (log) =>
      log.entriesOf(log.frames, logKeyOf({ signingKey, head, encryption: { isReadable: true } }, log.header)),
    );
    t.same(withAnchorAlone, []);

    const path = crashed.layOut();
    const reader = await assembleSnapshot(path);
    t.match(reader.notices.at(-1), /^12 saves are waiting in .* needs the passphrase$/);
    await reader.close();
    await t.rejects(
      assembleWriter(path),
      /12 saves are waiting in .* needs the passphrase/,
      'a collection could remove what they need',
    );
    t.ok(readFileSync(`${path}-intents`).equals(crashed.log));
    t.same(
      (await crashed.replay(undefined, { unlock: () => bench.volume.encryption.keys.secrets })).versions,
      truth,
    );
  },
);

t.test('a save is replayed only if the store has the large data that bypassed the log', async (t) => {
  const bench = await Workbench.for(t, 16384, PIPELINED);
  bench.save('small', Buffer.from('small'));
  const before = new Crashed(bench);
  bench.save('large', bytesFrom('large', 3e6));
  t.ok(bench.fs.saver.whenSafe(), 'the close has to wait');
  await bench.fs.catchUp();
  const { log, frames } = new Crashed(bench);
  t.ok(frames.length === 2 && log.length < 2e6);
  t.same((await before.replay(log)).versions, historyOf(bench.volume).slice(0, 2));
});
