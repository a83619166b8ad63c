// A work tree on a server and in a bucket that are 50 ms away, beside restic mount.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { TestBucket } from '../../test/helpers/bucket.js';
import { SlowLine } from '../../test/helpers/slow-line.js';
import { Drive, LAB, PROJECT, below, bigFile, flexfs, noise, sh, start, time, writeAt, GIB } from './lab.js';
import { goal, kb, ms, number, table } from './report.js';

const LINE = { roundTripMs: 50 };
const FILES = 2000;
const GIT = 'git -c user.name=Bench -c user.email=bench@example.invalid -c safe.directory=*';

/** Each work's script, and its goals in seconds and in requests. `grep` finds nothing, and so reads all. */
const WORKS = [
  ['grep -r', 'grep -r no-such-text . || (($? == 1))', 10, 150],
  ['ls -lR', 'ls -lR >/dev/null', 5, 80],
  ['git status', `set -f; test -z "$(${GIT} status --porcelain)"`, 5, 80],
];

/** Copies small files of node_modules, a few from each folder, and commits them. One file is then saved 20 times. */
function makeWorkTree(directory) {
  sh(`
    mkdir '${directory}/tree'; cd '${directory}/tree'
    find '${PROJECT}/node_modules' -type f -size -24k -printf '%h\\t%P\\n' | sort | awk -F '\\t' '++count[$1] <= 3 { print $2 }' | sed -n 1,${FILES}p |
      tar -C '${PROJECT}/node_modules' --verbatim-files-from -cT - | tar -x
    for i in $(seq 20); do echo "line $i" >>notes.txt; done
    set -f; git init -q; git add --force . 2>/dev/null; ${GIT} commit -qm tree; git gc -q; sleep 1; git status >/dev/null`);
  const count = (type) => sh(`find '${directory}/tree' -name .git -prune -o -type ${type} -print | wc -l`);
  const bytes = parseInt(sh(`du -sb --exclude .git '${directory}/tree'`));
  return `${number(Number(count('f')))} files in ${count('d').trim()} folders, ${number(bytes / 1e6)} MB`;
}

function timed(line, work) {
  let milliseconds;
  return { ...line.during(() => (milliseconds = time(work))), milliseconds };
}

/** Runs `work` on a new mount of a URL, whose cache is empty. */
function whenCold(url, work) {
  sh(`rm -f '${LAB}'/state/flexfs/*.cache*`);
  const drive = Object.assign(new Drive('cold'), { store: url }).mount();
  try {
    return work(drive.dir);
  } finally {
    drive.unmount();
  }
}

function measureRemote(line, url) {
  flexfs('push', url, '-C', `${LAB}/tree.flexfs`);
  const works = WORKS.map(([, script]) =>
    whenCold(url, (dir) => timed(line, () => sh(`cd '${dir}/tree'; ${script}`))),
  );
  const log = timed(line, () => flexfs('log', 'tree/notes.txt', '-C', url));
  flexfs('push', `${url}-big`, '-C', `${LAB}/big.flexfs`);
  const edit = line.during(() =>
    whenCold(`${url}-big`, (dir) => writeAt(`${dir}/big`, noise(15_000), below(GIB - 15_000))),
  );
  return { works, log, edit };
}

/** restic loads its index when it mounts, which is left out of the times. Its copy has other inode numbers, so Git is told to ignore those. */
async function measureRestic(line, bucket, source) {
  const restic = `RESTIC_PASSWORD=bench exec restic -q --no-lock -r s3:${line.url}/${bucket.name}/restic`;
  sh(`(${restic} init); cd '${source}'; ${restic} backup tree`);
  const results = [];
  for (const [, script] of WORKS) {
    sh('rm -rf .cache/restic; mkdir -p restic');
    const child = spawn('bash', ['-c', `${restic} mount restic`], { cwd: LAB, stdio: 'ignore' });
    sh('for i in $(seq 300); do ! test -e restic/snapshots/latest || exit 0; sleep 0.1; done; exit 1');
    const lenient = script.replace('git ', 'git -c core.checkStat=minimal -c core.trustCtime=false ');
    results.push(timed(line, () => sh(`cd restic/snapshots/latest/tree; ${lenient}`)));
    sh('fusermount3 -u restic');
    await once(child, 'exit');
  }
  return results;
}

export async function measure() {
  process.env.FLEXFS_TOKEN = 'bench';
  const server = start('serve', 'volumes', '--listen', '127.0.0.1:0', '--json');
  const bucket = await TestBucket.start();
  const lines = [
    await SlowLine.start(JSON.parse((await once(server.stdout, 'data'))[0]).url, LINE),
    await SlowLine.start(bucket.endpoint, LINE),
  ];
  try {
    const [drive, big] = [new Drive('tree').mount(), new Drive('big-drive')];
    const size = makeWorkTree(drive.dir);
    Object.assign(big, { store: `${LAB}/big.flexfs` }).mount();
    sh(`cat '${bigFile()}' >'${big.dir}/big'`);
    big.unmount();
    const urls = [`${lines[0].url}/tree`, bucket.admit(process.env, 'tree', lines[1].url)];
    const ours = urls.map((url, i) => measureRemote(lines[i], url));
    const restic = await measureRestic(lines[1], bucket, drive.dir);
    drive.destroy();
    const show = ({ milliseconds, requests }) =>
      `${ms(milliseconds)}, ${number(requests)} ${requests === 1 ? 'request' : 'requests'}`;
    const row = (name, results, peer, seconds, most = Infinity) => [
      `\`${name}\``,
      ...results.map(show),
      peer ? show(peer) : '',
      goal(
        `${seconds} s${most < Infinity ? `, ${most} requests` : ''}`,
        results.every(({ milliseconds, requests }) => milliseconds <= 1000 * seconds && requests <= most),
      ),
    ];
    return [
      table(
        [size, 'Server', 'Bucket', '`restic mount` of a bucket', 'Goal'],
        [
          ...WORKS.map(([name, , ...goals], i) =>
            row(
              name,
              ours.map(({ works }) => works[i]),
              restic[i],
              ...goals,
            ),
          ),
          row(
            'log FILE',
            ours.map(({ log }) => log),
            undefined,
            2,
          ),
          [
            'Mount, edit 15 KB in a file of 1 GiB, and push',
            ...ours.map(({ edit }) => kb(edit.bytes)),
            '',
            goal(
              'under 300 KB',
              ours.every(({ edit }) => edit.bytes < 300_000),
            ),
          ],
        ],
      ),
    ];
  } finally {
    server.kill();
    await Promise.all([server.ended, ...lines.map((line) => line.stop())]);
    process.env.AWS_ENDPOINT_URL = bucket.endpoint;
    sh(`rm -rf volumes big.flexfs* '${LAB}'/state/flexfs/*.cache*`);
  }
}
