// The page of flexfs web, in Chromium.
import { readFileSync } from 'node:fs';
import t from 'tap';
import { launchChromium, openPage, serveWeb } from '../../helpers/browser.js';
import { Drive } from '../../helpers/drive.js';
import { withDatabase } from '../../helpers/sectors.js';
import { Served } from '../../helpers/server.js';

const browser = await launchChromium();
t.teardown(() => browser.close());

const PROJECT = `mkdir -p notes/old; printf 'one\\ntwo apples\\nthree\\n' >notes/plan.md; echo 'Dear Ms. Roe' >notes/letter.txt
  vim -u NONE -N -es -c '2s/apples/pears/' -c wq notes/plan.md; rm notes/letter.txt
  for i in $(seq 12); do echo "text $i" >notes/old/$i; done; flexfs run -- sh -c 'sed -i s/text/junk/ notes/old/*' 2>/dev/null`;

async function open(t, script = PROJECT, options) {
  const drive = Drive.for(t).mount();
  drive.sh(script);
  const web = await serveWeb(drive);
  return { drive, web, ...(await openPage(t, browser, web, options)) };
}

t.test('a deleted file is found, restored and taken back, and the timeline follows new saves', async (t) => {
  const { drive, page, link, button, sees } = await open(t);
  const dialog = page.getByRole('dialog');
  await sees('Timeline');
  await page.keyboard.press('/');
  await page.getByLabel('Contents').check();
  await page.getByRole('searchbox').fill('ms. roe');
  await page.keyboard.press('Enter');
  await button('Restore').click();
  await dialog.getByText('notes/letter.txt').waitFor();
  drive.sh('test ! -e notes/letter.txt');
  await button('Restore', dialog).click();
  await sees('Done, as version');
  t.equal(drive.sh('cat notes/letter.txt; echo later >fresh.txt'), 'Dear Ms. Roe\n');
  await button('Take back').click();
  await button('Undo', dialog).click();
  await dialog.waitFor({ state: 'detached' });
  t.equal(drive.sh('echo * notes/*'), 'fresh.txt notes notes/old notes/plan.md\n');

  await link('Files').click();
  await link('notes').click();
  await link('letter.txt', page.getByRole('region', { name: 'Deleted or moved away' })).click();
  await sees('Dear Ms. Roe');
  const [download] = await Promise.all([page.waitForEvent('download'), button('Download').click()]);
  t.same(
    [download.suggestedFilename(), readFileSync(await download.path(), 'utf8')],
    ['letter.txt', 'Dear Ms. Roe\n'],
  );
  t.notMatch(page.url(), /token/);
  await page.reload();
  await sees('Dear Ms. Roe');

  await link('Timeline').click();
  await link('fresh.txt').waitFor();
  drive.sh('echo new >newest.txt');
  await link('newest.txt').waitFor();
});

t.test('two saves are compared side by side, and a run is undone', async (t) => {
  const { drive, page, link, button, show, sees } = await open(t);
  await show('#/files?path=notes/plan.md');
  await link('Compare with the one shown').click();
  await page.locator('ins').waitFor();
  t.same(await page.locator('tr:has(del) td').allTextContents(), ['2', 'two apples', '2', 'two pears']);
  t.same(await page.locator('mark').allTextContents(), ['apples', 'pears']);

  drive.sh('echo mine >notes/old/3');
  await link('Timeline').click();
  await button(/^Undo the run of sh -c/).click();
  await sees('Later work is in the way');
  t.ok(await button('Undo', page.getByRole('dialog')).isDisabled());
  await page.getByLabel('Let the older state win').check();
  await button('Undo', page.getByRole('dialog')).click();
  await sees('Done, as version');
  t.equal(drive.sh('cat notes/old/{1,3,12}'), 'text 1\ntext 3\ntext 12\n');
});

t.test('a restore does no more than its preview, and a long list then shows it', async (t) => {
  const { drive, page, link, button, show, sees } = await open(
    t,
    'mkdir d; for i in $(seq 250); do echo $i >d/$i; done; latest; rm d/240; latest',
  );
  const dialog = page.getByRole('dialog');
  await show('#/files?path=d');
  await button('Show more').click();
  await link('250').waitFor();
  await button('Restore').click();
  await button('Restore', dialog).click();
  await page.getByRole('region', { name: 'Deleted or moved away' }).waitFor({ state: 'detached' });
  await sees('250 items');

  await show('#/files?path=d&version=10');
  await button('Restore').click();
  await sees('This makes a new version');
  drive.sh('echo unseen >d/0');
  await button('Restore', dialog).click();
  await sees('has changed since the preview');
  await dialog.getByText('d/0', { exact: true }).waitFor();
  t.equal(drive.sh('cat d/0 d/240'), 'unseen\n240\n');
});

t.test('the keyboard zooms the timeline down to single versions', async (t) => {
  const { page, link } = await open(t);
  const bars = page.getByRole('group', { name: 'Versions over time' });
  const each = page.getByLabel('Show each version');
  await link(/^\$ sh -c/).waitFor();
  while (!(await each.isChecked())) {
    const before = await bars.innerHTML();
    await bars.locator('a[tabindex="0"]').focus();
    await page.keyboard.press('End');
    await page.keyboard.press('Enter');
    await page.waitForFunction((old) => globalThis.document.querySelector('.bars').innerHTML !== old, before);
  }
  await link('sed').first().waitFor();
  t.equal(await link(/^\$ sh -c/).count(), 0);
});

t.test('an audit passes, and fails for another root and for a damaged store', async (t) => {
  const { drive, page, button, show, sees } = await open(t);
  const { root } = drive.json('status', drive.dir);
  const audit = async (given, outcome) => {
    await page.getByLabel('Root').fill(given);
    await button('Audit').click();
    await sees(outcome);
  };
  drive.sh('echo later >more');
  await show('#/safety');
  await audit(root, 'The audit passed');
  await audit('nonsense', 'has 64 hex digits');
  await audit('ab'.repeat(32), 'does not hold that root');
  await audit(root, 'The audit passed');
  // The prover sends what it has, so only the browser's own check can find this.
  withDatabase(drive.unmount().store, (db) => db.exec('UPDATE blocks SET data = zeroblob(length(data))'));
  await audit(root, 'The audit failed');
  await show('#/files?path=notes/plan.md');
  await sees('The store is damaged');
  t.equal(await page.getByText('two pears').count(), 0);
});

t.test('names and contents stay text, and huge or binary files get a summary', async (t) => {
  const name = '<img src=x onerror=alert(1)>"&#%41?a=b\'';
  const { drive, page, link, show, sees } = await open(t, ':');
  drive.python(`
    name = ${JSON.stringify(name)}
    os.mkdir(name); write(name + '/' + name + '.html', b'<script>alert(2)</script>'); write(b'bad\\xff\\n', b'odd name')
    for size in 9, 20: write('a.svg', b'<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="9" onload="alert(3)"><script>alert(4)</script></svg>' % size)
    write('binary', bytes(range(256))); write('long', b'<b>line</b>\\n' * 500000); write('long', b'other\\n' * 500000)
    with open('huge', 'wb') as file: file.truncate(1 << 40)
    flexfs('tag', '<i>tag'); flexfs('run', '--', 'sh', '-c', 'echo "<u>" >u')`);
  await sees('<i>tag');
  await sees('"<u>"');
  await link('Files').click();
  await link(name).click();
  await link(`${name}.html`).click();
  await sees('<script>alert(2)</script>');
  await page.reload();
  await link('What changed').click();
  await page.locator('ins', { hasText: '<script>' }).waitFor();
  await show('#/search?text=%3Cscript&in=contents');
  await sees('alert(2)');
  await link('Files').click();
  await link('bad\\xff␊').click();
  await sees('odd name');
  t.equal(await page.locator('main :is(img, script, b, i, u)').count(), 0);

  await show('#/files?path=a.svg');
  await link('Compare with the one shown').click();
  await page.waitForFunction(
    () =>
      [...globalThis.document.querySelectorAll('.sides img')].map((image) => image.naturalWidth).join() ===
      '9,20',
  );
  t.match(await page.locator('main img').first().getAttribute('src'), /^data:/);
  for (const path of ['huge', 'binary']) {
    await show(`#/files?path=${path}`);
    await page.getByRole('heading', { name: path, exact: true }).waitFor();
    await sees('This file is not text');
  }
  await show('#/files?path=long');
  await sees('only a part is shown');
  await link('Compare with the one shown').click();
  await sees('too large to compare');
});

t.test('a page with no token, or of another origin, gets nothing', async (t) => {
  const { web, page, sees } = await open(t, 'echo secret >f');
  await sees('Timeline');
  const stranger = await openPage(t, browser, { ...web, url: `${web.origin}/#/files?path=f` });
  await stranger.sees('This page needs its token');

  const other = (await Served.start(t)).endpoint;
  const tab = await page.context().newPage();
  await tab.route(`${other}/`, (route) => route.fulfill({ contentType: 'text/html', body: 'Another site' }));
  await tab.goto(`${other}/`);
  const attempt = ({ origin, headers }) =>
    fetch(`${origin}/api/state`, { method: 'POST', headers, body: '{}' }).then(
      () => 'answered',
      () => 'refused',
    );
  t.equal(await tab.evaluate(attempt, { origin: web.origin, headers: web.headers }), 'refused');
  t.equal(await page.evaluate(attempt, { origin: web.origin, headers: web.headers }), 'answered');
});

t.test('an encrypted remote is browsed, searched, audited and restored from its URL', async (t) => {
  const drive = Drive.for(t);
  const url = (await Served.start(t)).admit(drive.env);
  drive.env.FLEXFS_PASSPHRASE = 'words';
  drive.sh('flexfs init $STORE --encrypt');
  drive.mount().sh(`${PROJECT}; flexfs push $URL`);
  const { page, link, button, show, sees } = await openPage(t, browser, await serveWeb(drive.unmount(), url));
  await link(/^\$ sh -c/).waitFor();
  await show('#/safety');
  await sees('This is a remote');
  await button('Audit').click();
  await sees('The audit passed');
  await show('#/search?text=*.TXT');
  await button('Restore').click();
  await button('Restore', page.getByRole('dialog')).click();
  await sees('Done, as version');
  t.equal(drive.sh('flexfs cat notes/letter.txt -C $URL'), 'Dear Ms. Roe\n');
});

for (const [colorScheme, width] of [
  ['light', 1200],
  ['dark', 360],
]) {
  t.test(
    `no view has a serious barrier, or is wider than the window: ${colorScheme}, ${width} pixels`,
    async (t) => {
      const { page, link, button, show, sees, barriers } = await open(t, PROJECT, {
        colorScheme,
        viewport: { width, height: 800 },
      });
      const check = async (text) => {
        await sees(text);
        t.same(
          [await barriers(), await page.evaluate('document.documentElement.scrollWidth')],
          [[], width],
          text,
        );
      };
      await check('notes/letter.txt');
      await link(/^\$ sh -c/).click();
      await check('Each version');
      await show('#/files?path=notes/plan.md');
      await check('What changed');
      await link('What changed').first().click();
      await check('apples');
      await show('#/files?path=notes');
      await check('letter.txt');
      await button('Restore').click();
      await check('This makes a new version');
      await page.keyboard.press('Escape');
      await show('#/search?text=roe&in=contents');
      await check('1 result');
      await show('#/space?path=notes');
      await check('The largest entries');
      await show('#/safety');
      await sees('None yet');
      await button('Audit').click();
      await check('The audit passed');
      await show('#/files?version=999999');
      await check('There is no version 999999');
    },
  );
}
