// Installs flexfs outside the checkout, as its users do, and uses it there.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import t from 'tap';
import { Drive, PROJECT } from '../helpers/drive.js';

const versionOf = (name) => JSON.parse(readFileSync(`${PROJECT}/node_modules/${name}/package.json`)).version;

/** Where their installers cannot download SQLite and zstd, they compile them for minutes. They are offered the checkout's. */
const PREBUILDS = [
  ['better-sqlite3', `node-v${process.versions.modules}`, 'better_sqlite3.node'],
  ['zstd-napi', 'napi-v8', 'binding.node'],
].map(([name, runtime, file]) => {
  const archive = `prebuilds/${name}-v${versionOf(name)}-${runtime}-linux-${process.arch}.tar.gz`;
  return `tar -C '${PROJECT}/node_modules/${name}' -cf - build/Release/${file} | gzip -1 >${archive}`;
});

/** With `node`, the prefix of another Node, SQLite is compiled for that. */
function outsider(t, node) {
  const drive = Drive.for(t);
  Object.assign(drive.env, {
    npm_config_userconfig: process.env.npm_config_userconfig ?? `${homedir()}/.npmrc`,
    npm_config_cache: process.env.npm_config_cache ?? `${homedir()}/.npm`,
    npm_config_prefix: `${drive.home}/prefix`,
    npm_config_better_sqlite3_local_prebuilds: `${drive.home}/prebuilds`,
    npm_config_zstd_napi_local_prebuilds: `${drive.home}/prebuilds`,
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
    PATH: `${drive.home}/prefix/bin:${drive.home}/app/node_modules/.bin:${process.env.PATH.replace(/[^:]*node_modules[^:]*:/g, '')}`,
  });
  if (node) {
    const own = {
      PATH: `${node}/bin:${drive.env.PATH}`,
      npm_config_nodedir: node,
      CFLAGS: '-O0',
      CXXFLAGS: '-O0',
    };
    for (const name of ['npm_config_node_gyp', 'npm_execpath', 'NODE']) delete drive.env[name];
    Object.assign(drive.env, own);
  }
  if (process.env.NODE_EXTRA_CA_CERTS) drive.env.npm_config_cafile = process.env.NODE_EXTRA_CA_CERTS;
  for (const name of ['npm_config_local_prefix', 'npm_config_global_prefix']) delete drive.env[name];
  drive.timeout = 500_000;
  drive.sh(`mkdir prebuilds app; ${PREBUILDS.join('\n')}`);
  return drive;
}

const SESSION = `
  cd; [[ $(realpath $(which flexfs)) == $HOME/* ]]; flexfs doctor >&2
  flexfs mount store.db mount; echo first >mount/f; echo second >mount/f; is first $(cat mount/.versions/1/f); flexfs audit mount >&2
  flexfs log mount/f --since yesterday >&2; flexfs status mount --json | grep driver; flexfs unmount mount >&2
  git init -q repo; git -C repo -c user.name=T -c user.email=t@example.invalid commit -qm one --allow-empty
  git -C repo push -q flexfs::$HOME/git.db HEAD; git clone -q flexfs::$HOME/git.db copy`;

const PACK = `npm pack --silent --ignore-scripts --pack-destination ~ '${PROJECT}' >/dev/null`;

t.test('from npm pack, globally', async (t) => {
  const drive = outsider(t);
  t.match(drive.sh(`${PACK}; npm install -g ./flexfs-*.tgz >&2; ${SESSION}`), /"driver": "native"/);
  const manual = drive.sh('MANWIDTH=200 man --warnings -M prefix/share/man flexfs 2>&1');
  t.match(manual, /^FLEXFS\(1\)[^]*flexfs restore <paths..>\n +Put a file[^]*--dry-run, -n\n/);
  await drive.background(
    'flexfs web store.db --listen 127.0.0.1:0 >url & soon "test -s url"; echo; wait',
    drive.home,
  );
  const script = new URL('/page.js', readFileSync(`${drive.home}/url`, 'utf8'));
  t.match(await (await fetch(script)).text(), /Timeline/);
});

t.test('with no libfuse headers, the fuse-native driver takes over', async (t) => {
  const said = outsider(t).sh(`
    ${PACK}; PKG_CONFIG_LIBDIR=/nowhere npm install -g ./flexfs-*.tgz >&2
    fails 'not built' flexfs mount store.db mount --driver native; (${SESSION}) 2>&1`);
  t.match(
    said,
    /note {2}The native driver.*this machine lacks libfuse3-dev\)[^]*using the slower fuse-native driver[^]*"driver": "fuse-native"/,
  );
});

t.test("doctor shows the compiler's own error, and asks for no package that is there", async (t) => {
  const said = outsider(t).sh(
    `${PACK}; CFLAGS='-include no-such-header.h' npm install -g ./flexfs-*.tgz >&2; flexfs doctor`,
  );
  t.match(said, /The native driver.*error: no-such-header.h: No such file.*failure.log/);
  t.notMatch(said, /libfuse3-dev/);
});

const hasMicromamba = spawnSync('micromamba', ['--version']).status === 0;

for (const major of [22, 24]) {
  t.test(
    `on Node ${major} from conda-forge`,
    { skip: !hasMicromamba && !process.env.CI && 'needs micromamba' },
    async (t) => {
      const node = `${Drive.for(t).home}/node`;
      execFileSync('micromamba', [
        'create',
        '-qy',
        '-p',
        node,
        '--override-channels',
        '-c',
        'conda-forge',
        `nodejs=${major}`,
      ]);
      const said = outsider(t, node).sh(
        `node --version; ${PACK}; npm install -g ./flexfs-*.tgz >&2; ${SESSION}`,
      );
      t.match(said, new RegExp(`^v${major}\\.[^]*"driver": "native"`));
    },
  );
}

t.test('from a git URL, with the library and its types', async (t) => {
  const said = outsider(t).sh(`
    mkdir source; git -c safe.directory='*' -C '${PROJECT}' ls-files -z | tar -C '${PROJECT}' --null -T - -cf - | tar -xC source
    git -C source init -q; git -C source add .; git -C source -c user.name=T -c user.email=t@example.invalid commit -qm source
    cd app; echo '{"type": "module"}' >package.json; npm install git+file://$HOME/source >&2
    awk '/^\`\`\`js/ { on = 1; next } /^\`\`\`/ { on = 0 } on' node_modules/flexfs/docs/library.md >all.ts
    sed '/^await volume.close/q' all.ts >example.ts
    '${PROJECT}/node_modules/.bin/tsc' --strict --module nodenext --target es2022 all.ts example.ts; node example.js; ${SESSION}`);
  t.match(said, /^first\n2\nmodified\ntrue\n[^]*"driver": "native"/);
});
