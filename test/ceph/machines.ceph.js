// The simulation of three machines, with a bucket that orders them and two more as replicas.
import t from 'tap';
import { TestBucket } from '../helpers/bucket.js';
import { seedsFor, simulate } from '../helpers/machines.js';

t.test('machines that sync through a bucket end up the same, and have lost nothing', async (t) => {
  const bucket = await TestBucket.start();
  const variables = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => name.startsWith('AWS_')),
  );
  const access = (name) => ({ url: `s3://${bucket.name}/${name}`, variables, timeoutMs: 60_000 });
  const counts = await simulate(seedsFor(3), (seed) =>
    ['main', 'own', 'common'].map((name) => access(`${name}${seed}`)),
  );
  t.ok(counts.merged > 0 && counts.conflict > 0, JSON.stringify(counts));
});
