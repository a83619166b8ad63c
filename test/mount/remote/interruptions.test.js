import t from 'tap';
import { Drive } from '../../helpers/drive.js';
import { interruptPushes } from '../../helpers/interruptions.js';
import { Served } from '../../helpers/server.js';

const CUTS = Number(process.env.FLEXFS_CUTS ?? 8);
const timeout = 600_000 + CUTS * 20_000;
t.setTimeout(timeout);

t.test(`${CUTS} pushes that are cut short lose nothing`, { timeout }, async (t) => {
  await interruptPushes(t, Drive.for(t).mount(), await Served.start(t), CUTS);
});
