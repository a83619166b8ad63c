// The page of flexfs web in Chromium, and the folders by date and by file, on large volumes.
import { once } from 'node:events';
import { launchChromium } from '../../test/helpers/browser.js';
import { Drive, PROJECT, median, sh, start, time } from './lab.js';
import { goal, ms, table } from './report.js';

const ROUNDS = 3;

/** Each step does what a user would, and names what must then be on the screen. */
function stepsOn(page) {
  const link = (name) => () => page.getByRole('link', { name, exact: true }).first().click();
  const press = (selector) => () => page.locator(selector).first().click();
  const type = (text) => async () => {
    await page.locator('input[type=search]').fill(text);
    await page.keyboard.press('Enter');
  };
  return { link, press, type };
}

function historySteps(page) {
  const { link, press, type } = stepsOn(page);
  return [
    ['Zoom in', press('.bars a:nth-of-type(3)'), 'main:has-text("Zoom out"):has(.bars a) .item'],
    ['Open a burst', press('.folded .title'), 'main:has(h2.section) .item'],
    ['Preview its undo', press('button.main'), 'dialog :is(p, .notice)'],
    ['The files after it', () => page.keyboard.press('Escape').then(link('Files after')), '.entries'],
    ['Open a folder', link('d0'), '.entries :text-is("f7")'],
    ['The files now', link('Now'), 'main:has(.moment:not(.past)) .entries'],
    ['A file and its history', link('f7'), 'main:has(.code) .history li'],
    ['Compare two saves', link('What changed'), 'ins'],
    ['Audits and the replica', link('Safety'), '.fact'],
    ['Search by name: the first results', () => link('Search')().then(type('f7')), '.item'],
    ['Search by name: all of history', () => {}, 'main:not(:has(.busy)) .item'],
    ['Space: the picture of recent history', link('Space'), '.treemap'],
    ['Space: all of history', () => {}, 'main:not(:has(.busy)) .treemap'],
  ];
}

function folderSteps(page) {
  const { link, press, type } = stepsOn(page);
  return [
    ['The files', link('Files'), '.entries'],
    ['Open the folder', link('d0'), '.entries tr:nth-child(200)'],
    ['Show more', press('.more'), '.entries tr:nth-child(400)'],
    ['Filter by a whole name', type('f77777'), '.entries :text-is("f77777")'],
    ['Open that file', link('f77777'), '.history li'],
  ];
}

/** Times each step on a new server and in a new profile, so that no cache of theirs helps. */
async function walk(browser, drive, stepsFor) {
  const server = start('web', drive.dir, '--listen', '127.0.0.1:0', '--json');
  const page = await browser.newPage();
  try {
    const { url } = JSON.parse((await once(server.stdout, 'data'))[0]);
    const results = [];
    for (const [label, act, sight] of [
      ['The first view', () => page.goto(url), 'main:has(.bars a) .item'],
      ...stepsFor(page),
    ]) {
      const begun = performance.now();
      await act();
      // Playwright's own waiting looks less and less often.
      while ((await page.locator(sight).count()) === 0) {
        if (performance.now() > begun + 120_000) throw new Error(`${label} never showed ${sight}`);
        await page.waitForTimeout(25);
      }
      results.push({ label, taken: performance.now() - begun });
    }
    return results;
  } finally {
    await page.close();
    server.kill();
    await server.ended;
  }
}

async function rowsFor(browser, kind, count, stepsFor, more = () => []) {
  const drive = new Drive(`${kind}-${count}`);
  sh(`'${process.execPath}' '${PROJECT}/scripts/bench/builder.js' '${drive.store}' ${kind} ${count}; sync`);
  drive.mount();
  try {
    const rounds = [];
    while (rounds.length < ROUNDS) rounds.push(await walk(browser, drive, stepsFor));
    const steps = rounds[0].map(({ label }, index) => {
      const taken = median(rounds.map((round) => round[index].taken));
      return [label, ms(taken), goal('under 1 s', taken < 1000)];
    });
    return [...steps, ...more(drive)];
  } finally {
    drive.destroy();
  }
}

function listings({ dir }) {
  const timed = (path) => [`\`ls ${path}\``, ms(time(() => sh(`cd '${dir}'; ls ${path} >/dev/null`))), ''];
  return ['.versions/@dates/*', 'd0/.versions/@dates/*', 'd0/.versions/@files', 'd0/.versions/@files/f7'].map(
    timed,
  );
}

export async function measure() {
  const browser = await launchChromium();
  try {
    return [
      table(
        ['At 1,000,000 versions', 'Takes', 'Goal'],
        await rowsFor(browser, 'versions', 1e6, historySteps, listings),
      ),
      table(
        ['In a folder of 100,000 names', 'Takes', 'Goal'],
        await rowsFor(browser, 'names', 1e5, folderSteps),
      ),
    ];
  } finally {
    await browser.close();
  }
}
