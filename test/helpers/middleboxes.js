// Real nginx and real tinyproxy, on loopback.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { Drive } from './drive.js';

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

async function startListener(t, configure) {
  const [host, port] = [Drive.for(t), await freePort()];
  const { text, command } = configure(host.home, port, `${host.home}/conf`);
  writeFileSync(`${host.home}/conf`, text);
  host.env.PATH += ':/usr/sbin';
  host.startProgram(...command);
  host.sh(`soon '(: </dev/tcp/127.0.0.1/${port}) 2>/dev/null'`);
  return { url: `http://127.0.0.1:${port}`, log: () => readFileSync(`${host.home}/log`, 'utf8') };
}

/** nginx with its defaults, and `directives` in the location that passes requests to `target`. */
export function startNginx(t, target, directives = '') {
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  return startListener(t, (home, port, file) => ({
    command: ['nginx', '-p', home, '-e', 'stderr', '-c', file],
    text: `daemon off; pid ${home}/pid; events {}
      http {
        access_log ${home}/log; ${folders.map((name) => `${name}_temp_path ${home}/${name};`).join(' ')}
        upstream flexfs { server ${new URL(target).host}; ${directives.includes('proxy_http_version') ? 'keepalive 8;' : ''} }
        server { listen 127.0.0.1:${port}; location / { proxy_pass http://flexfs; ${directives} } }
      }`,
  }));
}

/** A forward proxy that wants the user `user` and the password `secret`. */
export function startTinyproxy(t) {
  return startListener(t, (home, port, file) => ({
    command: ['tinyproxy', '-d', '-c', file],
    text: `Port ${port}\nListen 127.0.0.1\nTimeout 60\nMaxClients 100\nLogFile "${home}/log"\nLogLevel Connect\nBasicAuth user secret\n`,
  }));
}
