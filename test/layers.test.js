import { ESLint } from 'eslint';
import t from 'tap';
import ts from 'typescript-eslint';
import { PROJECT } from './helpers/drive.js';

const linter = new ESLint({ cwd: PROJECT, overrideConfig: ts.configs.disableTypeChecked });

async function isRefused(filePath, code) {
  const [{ messages }] = await linter.lintText(code, { filePath });
  return messages.some(({ ruleId }) => ruleId?.startsWith('no-restricted-'));
}

t.test('the linter refuses an import that points up, from any depth and in either form', async (t) => {
  for (const [file, up] of [
    ['src/store/store.ts', '..'],
    ['src/store/nodes/piece.ts', '../..'],
  ]) {
    t.ok(await isRefused(file, `import '${up}/volume/volume.js';`), file);
    t.ok(await isRefused(file, `await import('${up}/volume/volume.js');`), file);
    t.notOk(await isRefused(file, `import '${up}/flexlist/node.js';`), file);
  }
  t.notOk(await isRefused('src/store/nodes/piece.ts', "import '../tables/hints.js';"));
  t.ok(await isRefused('src/audit/verifier.ts', "import 'node:crypto';"));
});
