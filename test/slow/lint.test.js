// The linter holds the layout of src. Each case here is a way round it, which the linter must refuse.
import { spawnSync } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { ESLint } from 'eslint';
import t from 'tap';
import { PROJECT, scratchDirectory } from '../helpers/drive.js';

// With CI set, typescript-eslint would read each file's types from the disk, and not from the text that it is given.
process.env.TSESTREE_SINGLE_RUN = 'false';
const linter = new ESLint({ cwd: PROJECT });

/** The layout rules that refuse some code in a file. The code stays in place, so use files that later cases do not need. */
async function refusals(filePath, code) {
  const [{ messages }] = await linter.lintText(code, { filePath });
  const fatal = messages.find((message) => message.fatal);
  if (fatal) throw new Error(fatal.message);
  return [...new Set(messages.map(({ ruleId }) => ruleId))].filter((id) =>
    /^(wiring|no-restricted-)/.test(id),
  );
}

function usingVolume(statement) {
  return `import type { Assembly } from '../operations/assemble.js';
    export function use({ volume, fs }: Assembly) { ${statement} }`;
}

t.test('an import that points up, from any depth and in any form', async (t) => {
  for (const [file, up] of [
    ['src/store/row-source.ts', '..'],
    ['src/store/nodes/piece.ts', '../..'],
  ]) {
    t.same(await refusals(file, `import '${up}/volume/volume.js';`), ['wiring/layers'], file);
    t.same(await refusals(file, `await import('${up}/volume/volume.js');`), ['wiring/layers'], file);
    t.same(await refusals(file, `export * from '${up}/volume/volume.js';`), ['wiring/layers'], file);
    t.same(await refusals(file, `import '${up}/flexlist/node.js';`), [], file);
  }
  t.same(await refusals('src/store/nodes/piece.ts', "import '../tables/dedup-index.js';"), []);
  t.same(await refusals('src/audit/verifier.ts', "import 'node:crypto';"), ['no-restricted-imports']);
  t.same(await refusals('src/fs/attributes.ts', "import '../volume/volume.js';"), ['wiring/layers']);
  t.same(await refusals('src/cli/main.ts', "import '../store/store.js';"), ['wiring/layers']);
});

t.test('the way round through volume.store', async (t) => {
  for (const statement of [
    'volume.store.flush();',
    'const { store: { mode } } = volume;',
    "volume['store']['flush']();",
  ]) {
    t.same(await refusals('src/daemon/daemon.ts', usingVolume(statement)), ['wiring/layers'], statement);
    t.same(await refusals('src/operations/queue.ts', usingVolume(statement)), [], statement);
  }
});

t.test('wiring and modes outside their one place, and patching a live object', async (t) => {
  for (const [statement, rule] of [
    ['return new FileSystem(volume);', 'wiring/places'],
    ['return new FileEditor(volume.files);', 'wiring/places'],
    ["return volume.head.keyring !== '';", 'wiring/places'],
    ["return volume.store.counters.get('partial');", 'wiring/places'],
    ['return new WriterToken(volume);', 'wiring/places'],
    ['return new Transaction(volume);', 'wiring/places'],
    ['return volume.signingKey.sign(body);', 'wiring/places'],
    ['volume.moveTo(head);', 'wiring/places'],
    ['fs.saves.claim = () => {};', 'wiring/no-patching'],
  ]) {
    t.same(await refusals('src/operations/queue.ts', usingVolume(statement)), [rule], statement);
  }
  t.same(await refusals('src/operations/queue.ts', "import { modeOf } from '../store/mode.js';"), [
    'wiring/places',
  ]);
});

t.test('a circle of imports, also one of types alone, or one between two folders', async (t) => {
  const check = (imports) => {
    const cwd = scratchDirectory();
    t.teardown(() => rmSync(cwd, { recursive: true }));
    for (const folder of ['x', 'y']) mkdirSync(`${cwd}/src/${folder}`, { recursive: true });
    for (const [file, other] of Object.entries(imports)) {
      const used = other ? `import type { T as U } from '../${other}.js';` : '';
      writeFileSync(`${cwd}/src/${file}.ts`, `${used} export interface T { u: U }`);
    }
    return spawnSync('node', [`${PROJECT}/scripts/lint/circles.js`], { cwd, encoding: 'utf8' });
  };
  const refused = { status: 1, stderr: /form a circle/ };
  t.match(check({ 'x/a': 'x/b', 'x/b': 'x/a' }), refused);
  t.match(check({ 'x/a': 'y/a', 'y/a': '', 'y/b': 'x/b', 'x/b': '' }), refused);
  t.match(check({ 'x/a': 'y/a', 'y/a': 'y/b', 'y/b': '' }), { status: 0 });
});
