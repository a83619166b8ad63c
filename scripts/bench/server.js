// A volume on flexfs serve, over loopback.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import {
  Drive,
  GIB,
  LAB,
  below,
  bigFile,
  flexfs,
  median,
  noise,
  run,
  sh,
  start,
  time,
  writeAt,
} from './lab.js';
import { goal, kb, ms, table, times } from './report.js';

const RESTIC = 'RESTIC_PASSWORD=bench restic -q -r repository';

/** Headers and all. Nothing else may use loopback meanwhile. */
function loopbackBytes() {
  return Number(/lo:\s*(\d+)/.exec(readFileSync('/proc/net/dev', 'utf8'))[1]);
}

export async function measure() {
  process.env.FLEXFS_TOKEN = 'bench';
  const server = start('serve', 'volumes', '--listen', '127.0.0.1:0', '--json');
  try {
    const { url: base } = JSON.parse((await once(server.stdout, 'data'))[0]);
    const drive = new Drive('drive').mount();
    sh(`cat '${bigFile()}' >drive/big; mkdir work; cp '${bigFile()}' work`);
    drive.unmount();
    const rounds = [0, 1, 2].map((round) => {
      sh(`rm -rf volumes/* repository; ${RESTIC} init; sync`);
      const pushing = time(() => flexfs('push', `${base}/v${round}`, '-C', drive.store));
      return [pushing, time(() => sh(`${RESTIC} backup work`))];
    });
    const [ours, restic] = [0, 1].map((column) => median(rounds.map((round) => round[column])));
    sh('rm -rf work repository');
    const url = `${base}/v2`;
    const audit = flexfs('audit', url);
    const cloning = time(() => flexfs('clone', url, 'clone.flexfs'));

    sh('rm clone.flexfs*');
    drive.mount('--push', url);
    const auditors = Array.from({ length: 32 }, async () => {
      const codes = [];
      for (let i = 0; i < 2; i++) codes.push(await start('audit', url).ended);
      return codes;
    });
    const saving = setInterval(() => writeAt(`${drive.dir}/big`, noise(1e6), below(GIB - 1e6)), 500);
    const failures = (await Promise.all(auditors)).flat().filter((code) => code !== 0).length;
    clearInterval(saving);
    const { log } = flexfs('status', drive.dir);
    drive.destroy();
    const errors = failures + (readFileSync(log, 'utf8').match(/cannot push/g)?.length ?? 0);

    const lazy = Object.assign(new Drive('lazy'), { store: url });
    const before = loopbackBytes();
    writeAt(`${lazy.mount().dir}/big`, noise(15_000), below(GIB - 15_000));
    const { root } = flexfs('status', lazy.dir);
    lazy.unmount();
    const moved = loopbackBytes() - before;
    if (flexfs('audit', url).root !== root) throw new Error("the server's root is not the client's");
    const reading = time(() => run('dd', `if=${lazy.mount().dir}/big`, 'of=/dev/null', 'bs=1M'));
    lazy.unmount();
    return [
      table(
        ['1 GiB', 'Measured', 'Goal'],
        [
          [
            'First push, with tagging',
            `${ms(ours)}; restic backup ${ms(restic)}; ${times(ours / restic)}`,
            goal('at most 1', ours <= restic),
          ],
          ['Clone', ms(cloning), ''],
          ['Mount with an empty cache, and read it all', ms(reading), ''],
          [
            'Mount with an empty cache, edit 15 KB and push: all traffic',
            kb(moved),
            goal('under 300 KB', moved < 300_000),
          ],
          ['An audit: bytes received', `${kb(audit.receivedBytes)} in ${audit.requests} requests`, ''],
          [
            '32 auditors, twice each, beside a mount that pushes',
            `${errors} errors`,
            goal('none', errors === 0),
          ],
        ],
      ),
    ];
  } finally {
    server.kill();
    await server.ended;
    sh(`rm -rf volumes '${LAB}'/state/flexfs/*.cache*`);
  }
}
