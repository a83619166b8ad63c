// Forks on the page of flexfs web, in Chromium.
import t from 'tap';
import { launchChromium, openPage, serveWeb } from '../../helpers/browser.js';
import { Drive } from '../../helpers/drive.js';

const browser = await launchChromium();
t.teardown(() => browser.close());

const NAME = '<i>try';
const FORKED = `printf '.env\\nmodules\\n' >.flexfsignore; echo 'key old' >.env; echo 1 | tee a b old >/dev/null
  flexfs fork '${NAME}' ~/fork; cd ~/fork; echo 'key new' >.env; echo 2 | tee a b >/dev/null; mv old moved
  mkdir modules; for i in $(seq 30); do echo $i >modules/$i; done`;

async function open(t, options) {
  const drive = Drive.for(t).mount();
  drive.sh(FORKED);
  return { drive, ...(await openPage(t, browser, await serveWeb(drive), options)) };
}

t.test('a fork is reviewed, merged in parts and as a whole, and the merge is taken back', async (t) => {
  const { drive, page, link, button, sees } = await open(t);
  const dialog = page.getByRole('dialog');
  const confirm = async (action) => {
    await button(action, dialog).click();
    await dialog.waitFor({ state: 'detached' });
  };
  await link('Forks').click();
  await link('.env').click();
  await page.locator('ins').waitFor();
  t.same(await page.locator('mark').allTextContents(), ['old', 'new']);
  await link(NAME).click();
  await link('modules/').click();
  await link('modules/30').waitFor();
  await link(NAME).click();
  for (const path of ['a', 'moved']) await page.getByLabel(`Choose ${path}`, { exact: true }).check();
  await button('Merge the chosen').click();
  await sees('This makes a new version');
  drive.sh('echo 3 >~/fork/a');
  await button('Merge', dialog).click();
  await sees('has changed since the preview');
  await confirm('Merge');
  t.equal(drive.sh('echo * $(cat a b .env); echo mine >b'), 'a b moved 3 1 key old\n');

  await link('moved').waitFor({ state: 'detached' });
  await button('Merge all').click();
  await sees('The two sides conflict');
  t.ok(await button('Merge', dialog).isDisabled());
  await page.getByLabel('Let the fork win').check();
  await confirm('Merge');
  await sees('Nothing is left to merge');
  t.equal(drive.sh('echo $(cat b .env modules/30)'), '2 key new 30\n');
  await button('Take back').click();
  await confirm('Undo');
  await link('.env').waitFor();
  t.equal(drive.sh('echo * $(cat b .env)'), 'a b moved mine key old\n');

  await link('Forks').click();
  await link(NAME).waitFor();
  drive.sh('flexfs fork later');
  await link('later').waitFor();
});

t.test('flexfs web in a fork shows that fork, and never the drive', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo 1 >f; flexfs fork a; echo 2 >$MOUNT@a/f');
  const { ask } = await serveWeb(drive, `${drive.dir}@a`);
  t.match(await ask('state'), { branch: 'a', place: `${drive.dir}@a` });
  t.same((await ask('sight', { path: 'f' })).preview.lines, ['2']);
  t.match(await ask('plan', { merge: 'main', paths: ['..'] }), { status: 400 });
  t.match(await ask('fork', { name: 'none', path: '' }), { status: 409 });
  drive.sh('flexfs unmount $MOUNT@a');
  t.match(await ask('plan', { restore: { path: 'f', version: 1 } }), { message: /has been unmounted/ });
});

t.test('no view of a fork has a serious barrier, or is wider than 320 pixels', async (t) => {
  const width = 320;
  const { page, link, button, sees, barriers } = await open(t, { viewport: { width, height: 700 } });
  const check = async (text) => {
    await sees(text);
    t.same(
      [await barriers(), await page.evaluate('document.documentElement.scrollWidth')],
      [[], width],
      text,
    );
  };
  await link('Forks').click();
  await check('31 changes');
  await link(NAME).click();
  await check('Merge the chosen');
  await link('.env').click();
  await check('in no version');
  await button('Merge this file').click();
  await check('This makes a new version');
});
