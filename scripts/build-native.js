// Builds the addon at install time. Where that cannot be done the install still succeeds, because the
// fuse-native driver can serve. With --required, failure is an error. A failure is kept for `flexfs doctor` to show.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const prefix = dirname(dirname(process.execPath));
const nodeGyp = [
  process.env.npm_config_node_gyp,
  join(prefix, 'lib/node_modules/npm/node_modules/node-gyp/bin/node-gyp.js'),
].find((path) => path && existsSync(path));

// Node's own headers are usually installed beside it, which saves a download.
const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? [`--nodedir=${prefix}`] : [];
const words = ['rebuild', '--jobs=max', ...headers];
const options = { cwd: fileURLToPath(new URL('../native', import.meta.url)), encoding: 'utf8' };
const build = nodeGyp
  ? spawnSync(process.execPath, [nodeGyp, ...words], options)
  : spawnSync('node-gyp', words, options);

/** What the build needs, by its Debian package, and a command that succeeds if that is installed. */
const TOOLS = {
  make: 'make --version',
  'g++': '${CC:-cc} --version && ${CXX:-g++} --version',
  python3: 'python3 --version',
  'pkg-config': 'pkg-config --version',
  'libfuse3-dev': 'pkg-config --exists fuse3',
};

if (build.status !== 0) {
  const required = process.argv.includes('--required');
  const output = build.error?.message ?? build.stderr;
  const missing = Object.keys(TOOLS).filter((name) => spawnSync('sh', ['-c', TOOLS[name]]).status !== 0);
  const said =
    /^.*\berror\b[: ].*$/m.exec(output)?.[0] ??
    /^gyp ERR! stack (.*)/m.exec(output)?.[1] ??
    output.trim().split('\n')[0];
  const cause = missing.length > 0 ? `this machine lacks ${missing.join(', ')}` : said.trim();
  mkdirSync(`${options.cwd}/build`, { recursive: true });
  writeFileSync(`${options.cwd}/build/failure.log`, `${cause}\n\n${output}`);
  if (required) console.error(output);
  console.error(
    `flexfs: the native driver could not be built: ${cause}${required ? '' : '. The slower fuse-native driver will be used.'}`,
  );
  process.exitCode = required ? 1 : 0;
}
