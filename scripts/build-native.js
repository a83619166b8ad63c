// Builds the addon at install time. Where that cannot be done the install still succeeds, because the
// fuse-native driver can serve. With --required, failure is an error.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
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

if (build.status !== 0) {
  const required = process.argv.includes('--required');
  if (required) console.error(build.error?.message ?? build.stderr);
  console.error(
    'flexfs: the native driver could not be built; it needs a C compiler, pkg-config and the libfuse 3 headers.' +
      (required ? '' : ' The slower fuse-native driver will be used.'),
  );
  process.exitCode = required ? 1 : 0;
}
