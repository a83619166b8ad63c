import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';

/** What each folder of src may import, besides itself and the files at the top of src. */
const LAYERS = {
  encoding: [],
  flexlist: ['encoding'],
  format: ['encoding', 'flexlist'],
  audit: ['encoding', 'flexlist', 'format'],
  blocks: ['encoding', 'flexlist', 'format'],
  encryption: ['encoding', 'format', 'blocks'],
  store: ['encoding', 'flexlist', 'format'],
  trust: ['encoding'],
  volume: ['encoding', 'flexlist', 'format', 'audit', 'blocks', 'encryption', 'store', 'trust'],
  remote: ['encoding', 'flexlist', 'format', 'audit', 'blocks', 'encryption', 'store', 'trust', 'volume'],
  git: ['encoding', 'flexlist', 'format', 'blocks', 'store', 'volume'],
  library: ['encoding', 'flexlist', 'format', 'audit', 'blocks', 'encryption', 'store', 'volume', 'fs'],
  server: ['encoding', 'flexlist', 'format', 'audit', 'store', 'volume', 'remote'],
  fs: ['encoding', 'flexlist', 'format', 'blocks', 'volume'],
  fuse: ['encoding', 'format', 'fs'],
  daemon: ['encoding', 'format', 'audit', 'encryption', 'store', 'trust', 'volume', 'remote', 'fs', 'fuse'],
};

/** These make up the verifier, which must run wherever JavaScript does. */
const PURE = ['flexlist', 'format', 'audit'];
const ONLY_IN = { 'better-sqlite3': 'store', 'zstd-napi': 'blocks', 'fuse-native': 'fuse', yargs: 'cli' };

/** For the files that lie `depth` folders down in a layer. */
function importRules(folder, allowed, depth) {
  const upward = `^(\\.\\./){${depth + 1}}(?!(${allowed.join('|') || '-'})/)[a-z]+/`;
  const message = `Not a layer below ${folder}.`;
  const patterns = [
    { regex: upward, message },
    ...Object.entries(ONLY_IN)
      .filter(([, home]) => home !== folder)
      .map(([name, home]) => ({ regex: `^${name}(/|$)`, message: `Only src/${home} uses this.` })),
  ];
  const selector = `ImportExpression[source.value=/${upward.replaceAll('/', '\\x2f')}/]`;
  const rules = {
    'no-restricted-imports': ['error', { patterns }],
    'no-restricted-syntax': ['error', { selector, message }],
  };
  if (PURE.includes(folder)) {
    patterns.push({
      regex: '^node:|/encoding/(sha256|text)\\.js$',
      message: 'The verifier needs nothing of Node.',
    });
    rules['no-restricted-globals'] = ['error', 'Buffer', 'process'];
  }
  return { files: [`src/${folder}/${'*/'.repeat(depth)}*.ts`], rules };
}

export default ts.config(
  { ignores: ['dist', 'native/build', '.tap'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': ['error', { destructuring: 'all' }] },
  },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
      '@typescript-eslint/explicit-module-boundary-types': 'off',
    },
  },
  Object.entries(LAYERS).flatMap(([folder, allowed]) =>
    [0, 1].map((depth) => importRules(folder, allowed, depth)),
  ),
);
