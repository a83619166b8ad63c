// 2 GiB in 1,000 versions, in a bucket of the Ceph gateway that with-ceph.sh has started.
import { createHash } from 'node:crypto';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { TestBucket } from '../../test/helpers/bucket.js';
import { Drive, GIB, MIB, flexfs, noise, sh, start, time, writeAt } from './lab.js';
import { goal, kb, mib, ms, number, table } from './report.js';

const VERSIONS = 1000;
const FILES = 900;
const digest = (data) => createHash('sha256').update(data).digest('hex');

export async function measure(gibibytes = 2) {
  const bucket = await TestBucket.start();
  const url = bucket.admit(process.env);
  const drive = new Drive('drive').mount();
  // The last hundred versions replace files, so that old versions hold data of their own.
  const digests = Array.from({ length: VERSIONS }, (_, i) => {
    const data = noise(Math.ceil((gibibytes * GIB) / VERSIONS));
    writeFileSync(`${drive.dir}/f${i % FILES}`, data);
    return digest(data);
  });
  let first;
  const pushing = time(() => (first = flexfs('push', url, '-C', drive.dir)));
  writeAt(`${drive.dir}/f500`, noise(15_000), MIB);
  const small = flexfs('push', '-C', drive.dir);
  drive.destroy();
  const stored = await bucket.storedBytes();

  const lazy = Object.assign(new Drive('lazy'), { store: url }).mount('--cache-size', '256M');
  const reading = time(() => {
    for (let i = 0; i < VERSIONS; i += 4) {
      if (digest(readFileSync(`${lazy.dir}/.versions/${i + 1}/f${i % FILES}`)) !== digests[i])
        throw new Error(`version ${i + 1} reads wrong`);
    }
  });
  writeAt(`${lazy.dir}/f700`, noise(15_000), MIB);
  const { root, store } = flexfs('status', lazy.dir);
  lazy.unmount();
  const cache = statSync(store).size;
  let audit;
  const auditing = time(() => (audit = flexfs('audit', url)));
  if (audit.root !== root) throw new Error("the bucket's root is not the client's");
  const moved = audit.sentBytes + audit.receivedBytes;

  const packs = (await bucket.objects('packs/')).filter(({ size }) => size > 8 * MIB);
  await bucket.remove(packs[packs.length >> 1].name);
  const isCaught = (await start('audit', url).ended) === 1;
  sh(`rm '${store}'*`);
  return [
    table(
      [`${gibibytes} GiB in 1,000 versions`, 'Measured', 'Goal'],
      [
        [
          'First push',
          `${ms(pushing)}, ${first.requests} requests, ${packs.length} packs, ${mib(stored)} stored`,
          '',
        ],
        [
          'Push of a 15 KB edit',
          `${small.requests} requests, ${kb(small.sentBytes)} sent`,
          goal('at most 5 requests', small.requests <= 5),
        ],
        [
          'Read files of 250 old versions through a cache of 256 MiB',
          `${number((256_000 * gibibytes) / reading)} MiB/s; the cache ends at ${mib(cache)}`,
          goal('bounded', cache <= 256 * MIB),
        ],
        [
          'An audit, headers included',
          `${ms(auditing)}, ${number(audit.requests)} requests, ${kb(moved)}: ${number((100 * moved) / stored)}% of the volume`,
          goal('under 1%', moved < stored / 100),
        ],
        ['An audit after one pack is deleted', isCaught ? 'Fails' : 'Passes', goal('caught', isCaught)],
      ],
    ),
  ];
}
