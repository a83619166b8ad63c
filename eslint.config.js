import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';
import { LAYERS } from './scripts/lint/layers.js';
import { wiring } from './scripts/lint/wiring.js';

/** These layers make up the verifier, which must run wherever JavaScript does. */
const PURE = ['flexlist', 'format', 'audit'];

/** Each of these packages is used by one layer. */
const ONLY_IN = { 'better-sqlite3': 'store', 'zstd-napi': 'blocks', 'fuse-native': 'fuse', yargs: 'cli' };

function packageRules(layer) {
  const patterns = Object.entries(ONLY_IN)
    .filter(([, home]) => home !== layer)
    .map(([name, home]) => ({ regex: `^${name}(/|$)`, message: `Only src/${home} uses this.` }));
  const rules = { 'no-restricted-imports': ['error', { patterns }] };
  if (PURE.includes(layer)) {
    patterns.push({
      regex: '^node:|/encoding/(sha256|text)\\.js$',
      message: 'The verifier needs nothing of Node.',
    });
    rules['no-restricted-globals'] = ['error', 'Buffer', 'process'];
  }
  return { files: [`src/${layer}/**/*.{ts,tsx}`], rules };
}

export default ts.config(
  { ignores: ['dist', 'native/build', '.tap', 'coverage'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': ['error', { destructuring: 'all' }] },
  },
  {
    files: ['src/**/*.{ts,tsx}'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { wiring },
    rules: {
      'wiring/layers': 'error',
      'wiring/places': 'error',
      'wiring/no-patching': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
      '@typescript-eslint/explicit-module-boundary-types': 'off',
    },
  },
  Object.keys(LAYERS).map(packageRules),
);
