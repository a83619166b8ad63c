// npm run bench [-- SECTIONS]: runs the benchmarks, and rewrites their parts of docs/performance.md.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { cpus, release, tmpdir, totalmem } from 'node:os';
import { join } from 'node:path';

const SECTIONS = [
  'files',
  'snapshots',
  'forks',
  'behaviour',
  'repair',
  'history',
  'browsing',
  'proofs',
  'scale',
  'paper',
  'server',
  'bucket',
  'distance',
  'machines',
  'git',
];
const ONLY_BY_NAME = ['large-bucket'];
const KNOWN = [...SECTIONS, ...ONLY_BY_NAME];
const PAGE = new URL('../../docs/performance.md', import.meta.url);

const wanted = process.argv.length > 2 ? process.argv.slice(2) : SECTIONS;
if (!wanted.every((name) => KNOWN.includes(name))) {
  console.error(`The sections are: ${KNOWN.join(' ')}`);
  process.exit(2);
}

function publish(name, text) {
  const part = new RegExp(`(<!-- ${name} -->\\n)[^]*?(<!-- end -->)`);
  writeFileSync(
    PAGE,
    readFileSync(PAGE, 'utf8').replace(part, (_, start, end) => `${start}\n${text}\n\n${end}`),
  );
  console.log(`${text}\n`);
}

const lab = realpathSync(mkdtempSync(join(tmpdir(), 'flexfs-bench.')));
Object.assign(process.env, { FLEXFS_LAB: lab, XDG_STATE_HOME: `${lab}/state`, HOME: lab, LC_ALL: 'C' });
// With this set, Node parses a certificate bundle at every start.
delete process.env.NODE_EXTRA_CA_CERTS;
const { sh } = await import('./lab.js');

try {
  const machine = `${cpus().length} cores of ${cpus()[0].model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB of memory`;
  const disk = sh('findmnt --noheadings --output FSTYPE --target .').trim();
  publish(
    'machine',
    `Measured on ${machine}, ${disk}, Linux ${release().split('-')[0]} and Node ${process.versions.node}.`,
  );
  for (const name of wanted) {
    console.log(`# ${name}\n`);
    const { measure } = await import(`./${name}.js`);
    publish(name, (await measure()).join('\n\n'));
    // Each section starts with an empty lab, so that no two clash over a name. The two large inputs are shared.
    sh('find . -mindepth 1 -maxdepth 1 ! -name big ! -name text -exec rm -rf --one-file-system {} +');
  }
} finally {
  const mounts = execFileSync('findmnt', ['--list', '--noheadings', '--output', 'TARGET'], {
    encoding: 'utf8',
  }).split('\n');
  for (const mount of mounts.filter((path) => path.startsWith(`${lab}/`)))
    sh(`fusermount3 -uz '${mount}' || umount -l '${mount}'`);
  execFileSync('rm', ['-rf', '--one-file-system', lab]);
}
