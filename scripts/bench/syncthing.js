// Two Syncthing instances on loopback, with a slow line between them and no way to reach anything else.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../test/helpers/middleboxes.js';
import { SlowLine } from '../../test/helpers/slow-line.js';
import { LAB, run } from './lab.js';

const OFF = [
  'globalAnnounceEnabled',
  'localAnnounceEnabled',
  'relaysEnabled',
  'natEnabled',
  'startBrowser',
  'crashReportingEnabled',
];

function configuration(own, other, address, delaySeconds) {
  return `<configuration version="36">
    <folder id="bench" path="${own.dir}" type="sendreceive" rescanIntervalS="3600" fsWatcherEnabled="true" fsWatcherDelayS="${delaySeconds}">
      <device id="${own.id}"/><device id="${other.id}"/>
    </folder>
    <device id="${own.id}"><address>tcp://127.0.0.1:${own.port}</address></device>
    <device id="${other.id}"><address>${address}</address></device>
    <gui enabled="false"/>
    <options>
      <listenAddress>tcp://127.0.0.1:${own.port}</listenAddress>
      ${OFF.map((name) => `<${name}>false</${name}>`).join('')}
      <urAccepted>-1</urAccepted><autoUpgradeIntervalH>0</autoUpgradeIntervalH><stunKeepaliveStartS>0</stunKeepaliveStartS>
      <reconnectionIntervalS>5</reconnectionIntervalS>
    </options>
  </configuration>`;
}

/** Runs `work` with the two folders and the line. `delaySeconds` is how long Syncthing gathers changes. */
export async function withSyncthing(lineOptions, delaySeconds, work) {
  const sides = [];
  for (const name of ['a', 'b']) {
    const [home, dir] = ['home', 'folder'].map((kind) =>
      join(LAB, `syncthing-${delaySeconds}-${name}-${kind}`),
    );
    mkdirSync(join(dir, '.stfolder'), { recursive: true });
    run('syncthing', 'generate', '--home', home, '--no-default-folder', '--skip-port-probing');
    sides.push({
      home,
      dir,
      port: await freePort(),
      id: run('syncthing', 'serve', '--home', home, '--device-id').trim(),
    });
  }
  const [a, b] = sides;
  const line = await SlowLine.start(`http://127.0.0.1:${b.port}`, lineOptions);
  // Only A dials, so that there is one connection. With discovery off, `dynamic` finds no address.
  writeFileSync(
    join(a.home, 'config.xml'),
    configuration(a, b, line.url.replace('http', 'tcp'), delaySeconds),
  );
  writeFileSync(join(b.home, 'config.xml'), configuration(b, a, 'dynamic', delaySeconds));
  const options = { stdio: 'ignore', env: { ...process.env, STMONITORED: '1' } };
  const children = sides.map(({ home }) =>
    spawn('syncthing', ['serve', '--home', home, '--no-browser', '--no-restart'], options),
  );
  try {
    return await work({ a: a.dir, b: b.dir, line });
  } finally {
    await Promise.all(children.map((child) => (child.kill(), once(child, 'exit'))));
    await line.stop();
  }
}
