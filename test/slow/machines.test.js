// Three machines, a server and two replicas, against a model of what no merge may lose.
import t from 'tap';
import { seedsFor, simulate } from '../helpers/machines.js';
import { Served, TOKEN } from '../helpers/server.js';

t.test('machines that save, fail and sync at random end up the same, and have lost nothing', async (t) => {
  const served = await Served.start(t);
  const access = (name) => ({ url: `${served.endpoint}/${name}`, token: TOKEN, timeoutMs: 60_000 });
  const counts = await simulate(seedsFor(12), (seed) =>
    ['main', 'own', 'common'].map((name) => access(`${name}${seed}`)),
  );
  t.comment(JSON.stringify(counts));
  for (const kind of ['merged', 'conflict', 'waits', 'kill', 'purge', 'prune', 'UnreachableError'])
    t.ok(counts[kind] > 0, kind);
});
