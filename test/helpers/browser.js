// flexfs web, and a real Chromium to look at it.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import axe from 'axe-core';
import { chromium } from 'playwright-core';

export function launchChromium() {
  const executablePath =
    process.env.FLEXFS_CHROMIUM ??
    execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
  // Chromium looks up its maker's hosts by itself, so every name is made to fail.
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  ];
  return chromium.launch({ executablePath, args });
}

/** Starts flexfs web for a drive's test. `ask` makes a query as the page does. */
export async function serveWeb(drive, target = drive.dir, ...options) {
  const child = drive.start('web', target, '--listen', '127.0.0.1:0', '--json', ...options);
  let text = '';
  while (!text.endsWith('}')) {
    const { value, done } = await child.lines.next();
    if (done) throw new Error(`flexfs web did not start: ${child.said}`);
    text += value;
  }
  const { href: url, origin, searchParams } = new URL(JSON.parse(text).url);
  const headers = { authorization: `Bearer ${searchParams.get('token')}` };
  const post = (path, body) => fetch(origin + path, { method: 'POST', headers, body: JSON.stringify(body) });
  const ask = async (name, body = {}) => {
    const response = await post(`/api/${name}`, body);
    return response.ok ? response.json() : { status: response.status, ...(await response.json()) };
  };
  return { child, url, origin, headers, post, ask };
}

/** Opens the page in a new profile. At the end of the test, there must have been no script error, dialog or request to another origin. */
export async function openPage(t, browser, { url, origin }, options = {}) {
  const context = await browser.newContext({ locale: 'en-US', timezoneId: 'UTC', ...options });
  const page = await context.newPage();
  const faults = [];
  page.setDefaultTimeout(60_000);
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('dialog', (dialog) => faults.push(dialog.message()) && dialog.dismiss());
  page.on(
    'console',
    (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()),
  );
  page.on(
    'request',
    (request) =>
      request
        .url()
        .replace(/^blob:/, '')
        .startsWith(`${origin}/`) || faults.push(request.url()),
  );
  t.teardown(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  const named =
    (role) =>
    (name, within = page) =>
      within.getByRole(role, { name, exact: typeof name === 'string' });
  return {
    page,
    link: named('link'),
    button: named('button'),
    show: (hash) => page.evaluate((hash) => void (globalThis.location.hash = hash), hash),
    sees: (text) => page.getByText(text).first().waitFor(),
    /** The serious and critical findings of axe. */
    async barriers() {
      await page.evaluate(axe.source);
      const { violations } = await page.evaluate('axe.run()');
      const serious = violations.filter(({ impact }) => impact === 'serious' || impact === 'critical');
      return serious.map(({ id, nodes }) => `${id}: ${nodes[0].html}`);
    },
  };
}
