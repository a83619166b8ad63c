// flexfs as a Git remote, beside a bare repository and Git LFS.
import { mkdirSync, writeFileSync } from 'node:fs';
import { LAB, MIB, PROJECT, below, bytesIn, median, noise, run, sh, time, writeAt } from './lab.js';
import { barPlot, mib, ms, table } from './report.js';

const COMMITS = 100;
const SIZE = 100 * MIB;
const PUBLIC = process.env.FLEXFS_BENCH_REPOSITORY ?? 'https://github.com/expressjs/express';

const git = (repository, ...words) => run('git', '-C', repository, ...words);

function addCollected(result, remote) {
  const collecting = time(() => git(remote, 'gc', '-q'));
  return { ...result, collecting, collected: bytesIn(remote) };
}

/** Each commit is pushed as it is made. For LFS the hashing happens in `git add`, which is not counted for any of them. */
function binaryFile() {
  sh(`git init -qb main plain; git init -qb main large; git init -q --bare bare.git; git init -q --bare lfs.git
    cd large; git lfs install --local; git lfs track data; git add .gitattributes; git remote add origin 'file://${LAB}/lfs.git'`);
  writeFileSync(`${LAB}/plain/data`, noise(SIZE));
  sh('ln plain/data large/data');
  const remotes = {
    flexfs: ['plain', `flexfs::${LAB}/binary.flexfs`],
    'Bare Git': ['plain', `${LAB}/bare.git`],
    'Git LFS': ['large', 'origin'],
  };
  const durations = Object.fromEntries(Object.keys(remotes).map((name) => [name, []]));
  for (let i = 0; i <= COMMITS; i++) {
    if (i > 0) writeAt(`${LAB}/plain/data`, noise(20_000 + below(30_001)), below(SIZE - 50_000));
    sh(`commit() { git -C $1 add data && git -C $1 commit -qm ${i}; }; commit large & commit plain; wait $!`);
    for (const [name, [from, to]] of Object.entries(remotes))
      durations[name].push(time(() => git(from, 'push', '-q', to, 'main')));
    // Only the remotes are measured, and the two sources would fill the disk.
    sh('rm -rf large/.git/lfs/objects');
  }
  const results = {
    flexfs: { bytes: bytesIn('binary.flexfs') },
    'Bare Git': addCollected({ bytes: bytesIn('bare.git') }, 'bare.git'),
    'Git LFS': { bytes: bytesIn('lfs.git') },
  };
  for (const [name, taken] of Object.entries(durations)) results[name].pushing = median(taken.slice(1));
  sh('rm -rf plain large bare.git lfs.git binary.flexfs*');
  return results;
}

function roundTrip(source, remote) {
  const pushing = time(() => git(source, 'push', '-q', '--mirror', remote));
  const cloning = time(() => git('.', 'clone', '-q', '--mirror', remote, 'copy.git'));
  git('copy.git', 'fsck', '--full');
  if (git(source, 'for-each-ref') !== git('copy.git', 'for-each-ref'))
    throw new Error('the clone has other refs');
  sh('rm -rf copy.git');
  return { pushing, cloning };
}

function history(url) {
  git('.', 'clone', '-q', '--bare', url, 'source.git');
  git('.', 'init', '-q', '--bare', 'bare.git');
  const count = (...words) =>
    Number(git('source.git', 'rev-list', '--all', '--count', ...words)).toLocaleString('en');
  const results = {
    flexfs: { ...roundTrip('source.git', `flexfs::${LAB}/source.flexfs`), bytes: bytesIn('source.flexfs') },
    'Bare Git': addCollected(
      { ...roundTrip('source.git', `file://${LAB}/bare.git`), bytes: bytesIn('bare.git') },
      'bare.git',
    ),
  };
  const title = `${count()} commits, ${count('--merges')} of them merges`;
  sh('rm -rf source.git bare.git source.flexfs*');
  return { title, results };
}

function tableOf(title, results, pushLabel) {
  const hasClones = results.flexfs.cloning !== undefined;
  return table(
    [title, 'Space', 'After `git gc`', pushLabel, ...(hasClones ? ['Clone'] : [])],
    Object.entries(results).map(([name, { bytes, collected, collecting, pushing, cloning }]) => [
      name,
      mib(bytes),
      collected ? `${mib(collected)}, in ${ms(collecting)}` : '',
      ms(pushing),
      ...(hasClones ? [ms(cloning)] : []),
    ]),
  );
}

function groupsOf(label, results) {
  const all = Object.entries(results);
  const sizes = all.flatMap(([name, { bytes, collected }]) => [
    [name, bytes],
    ...(collected ? [[`${name}, after gc`, collected]] : []),
  ]);
  return [
    { label: `${label}: space`, bars: sizes.map(([name, value]) => ({ name, value, text: mib(value) })) },
    {
      label: `${label}: time to push`,
      bars: all.map(([name, { pushing }]) => ({ name, value: pushing, text: ms(pushing) })),
    },
  ];
}

export function measure() {
  mkdirSync(`${LAB}/bin`);
  sh(`ln -s '${PROJECT}/dist/bin/git-remote-flexfs.cjs' bin/git-remote-flexfs
    for setting in user.name=Bench user.email=bench@example.invalid gc.auto=0 receive.autogc=false core.compression=0 safe.directory=*; do
      git config --global "\${setting%=*}" "\${setting#*=}"
    done`);
  process.env.PATH = `${LAB}/bin:${process.env.PATH}`;
  const binary = binaryFile();
  sh('git config --global --unset core.compression');
  const real = history(PUBLIC);
  return [
    tableOf('100 commits to a file of 100 MiB', binary, 'One push'),
    tableOf(real.title, real.results, 'Push it all'),
    barPlot('git', 'As a Git remote; shorter is better', [
      ...groupsOf('A binary file', binary),
      ...groupsOf('A public repository', real.results),
    ]),
  ];
}
