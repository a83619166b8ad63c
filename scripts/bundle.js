// Bundles each program into one file. Loading a hundred modules one by one took longer than most commands' work.
// With --unbundled, the programs load the plain modules instead, as a coverage report needs.
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { build } from 'esbuild';
import { tuneEngine } from '../dist/daemon/engine.js';
import './bundle-page.js';

const PROGRAMS = {
  flexfs: 'dist/cli/main.js',
  daemon: 'dist/daemon/main.js',
  'git-remote-flexfs': 'dist/cli/git/main.js',
  'web-task': 'dist/web/tasks/main.js',
  'disk-host': 'dist/server/disk-host.js',
  'write-back': 'dist/daemon/write-back.js',
  'folder-reader': 'dist/host/folder-reader.js',
  committer: 'dist/volume/pipeline/committer-thread.js',
};

/** yargs lays out its help on every run, and loading the Unicode tables for that takes 60 ms. ASCII needs none. */
const lazyStringWidth = {
  name: 'lazy-string-width',
  setup(bundler) {
    bundler.onResolve({ filter: /^string-width$/ }, ({ namespace, resolveDir }) =>
      namespace === 'lazy' ? undefined : { path: resolveDir, namespace: 'lazy' },
    );
    bundler.onLoad({ filter: /./, namespace: 'lazy' }, ({ path }) => ({
      resolveDir: path,
      contents:
        "export default (text) => /^[ -~]*$/.test(text) ? text.length : require('string-width').default(text)",
    }));
  },
};

const { outputFiles } = await build({
  absWorkingDir: fileURLToPath(new URL('..', import.meta.url)),
  entryPoints: PROGRAMS,
  outdir: 'dist/bin',
  write: false,
  bundle: true,
  platform: 'node',
  target: 'node20',
  supported: { 'dynamic-import': false },
  external: ['better-sqlite3', 'zstd-napi', 'fuse-native'],
  plugins: [lazyStringWidth],
  define: { 'import.meta.url': 'moduleUrl' },
  logLevel: 'warning',
});

/** V8 takes the bytecode only if it is of its own version, and otherwise compiles the source as usual. */
const starter = (name) => `#!/usr/bin/env node
const { readFileSync } = require('node:fs');
const filename = __dirname + '/${name}.bundle';
const cachedData = readFileSync(__dirname + '/${name}.bytecode');
const script = new (require('node:vm').Script)(readFileSync(filename, 'utf8'), { filename, cachedData });
script.runInThisContext()(require, require('node:url').pathToFileURL(__dirname + '/../util/package-files.js').href);
`;

/** A program may be starting while it is rebuilt. */
function replace(file, data, mode = 0o644) {
  const path = fileURLToPath(new URL(`../dist/bin/${file}`, import.meta.url));
  writeFileSync(`${path}.${process.pid}.tmp`, data, { mode });
  renameSync(`${path}.${process.pid}.tmp`, path);
}

mkdirSync(new URL('../dist/bin', import.meta.url), { recursive: true });
for (const name of Object.keys(PROGRAMS)) {
  const { text } = outputFiles.find(({ path }) => path.endsWith(`/${name}.js`));
  const source = `(function (require, moduleUrl) { 'use strict';${text.replace(/^#!.*/, '')}\n})`;
  // The committer starts under the daemon's flags, and V8 takes only bytecode that was made under the same. So it comes last.
  if (name === 'committer') tuneEngine();
  setFlagsFromString('--no-lazy');
  const script = new Script(source);
  setFlagsFromString('--lazy');
  replace(`${name}.bundle`, source);
  replace(`${name}.bytecode`, script.createCachedData());
  const unbundled = `#!/usr/bin/env node\nimport('../../${PROGRAMS[name]}');\n`;
  replace(`${name}.cjs`, process.argv.includes('--unbundled') ? unbundled : starter(name), 0o755);
}
