// Two writers use real Git and SQLite at random, under rules that change. After each undo or merge, each side's work must be in the
// drive, in a listed conflict, or what was asked to be undone. FLEXFS_SEED and FLEXFS_RUNS try more.
import assert from 'node:assert/strict';
import t from 'tap';
import { Dice } from '../../helpers/data.js';
import { Drive } from '../../helpers/drive.js';
import { listedFor, observe, pathsIn, randomAction, REPOSITORY, SET_UP } from '../../helpers/workspace.js';

const SEED = process.env.FLEXFS_SEED ?? 'two writers';
const ROUNDS = Number(process.env.FLEXFS_RUNS ?? 24);

const AGENT = `flexfs run -- bash -c 'echo; while read -r line; do bash -c "$line" &>/dev/null </dev/null; echo; done'`;

const act = (drive, command) => drive.sh(`bash -c "$(cat <<'END'\n${command}\nEND\n)" &>/dev/null || :`);
// The writers of a round share a few kinds of action, so that they often meet.
const actionIn = (round, dice, count) =>
  randomAction(new Dice(`${dice.seed} ${round} ${dice.below(5)}`), `t${count}`);
const latest = (drive) => Number(drive.sh('latest'));

/** What a path would be without the chosen steps. `clashes` is true if another step has changed it after one of those. */
function without(steps, path) {
  let [value, clashes] = [steps.at(-1).after.get(path), false];
  for (const { isChosen, before, after } of steps.toReversed()) {
    if (!isChosen || before.get(path) === after.get(path)) continue;
    if (value === after.get(path)) value = before.get(path);
    else clashes = true;
  }
  return { value, clashes };
}

function checkUndo(steps, now, { conflicts, left }, mayLeave) {
  const before = steps.at(-1).after;
  for (const path of pathsIn(now, ...steps.flatMap((step) => [step.before, step.after]))) {
    const { value, clashes } = without(steps, path);
    const isByOthers = steps.some((step) => !step.isChosen && step.before.get(path) !== step.after.get(path));
    const mustStay = clashes || listedFor(left, path);
    const allowed = [
      ...(mustStay ? [] : [value]),
      ...(mustStay || isByOthers || mayLeave ? [before.get(path)] : []),
    ];
    assert.ok(
      listedFor(conflicts, path) || allowed.includes(now.get(path)),
      `${path} is ${now.get(path)}, and not ${allowed}`,
    );
  }
  const undone = steps.flatMap(({ isChosen, before, after }) =>
    isChosen ? after.commits.filter((id) => !before.commits.includes(id)) : [],
  );
  for (const id of before.commits) assert.ok(now.commits.includes(id) || undone.includes(id), `commit ${id}`);
}

t.test('undoing runs and ranges', async (t) => {
  const [drive, dice, seen] = [Drive.for(t).mount(), new Dice(`${SEED} undo`), new Set()];
  drive.sh(SET_UP);
  let [state, count] = [observe(drive), 0];
  for (let round = 0; round < ROUNDS; round++) {
    const steps = [];
    const agent = await drive.background(AGENT);
    const step = async (isChosen) => {
      const [command, first] = [actionIn(round, dice, count++), latest(drive) + 1];
      if (isChosen) await (agent.stdin.write(`${command}\n`), agent.lines.next());
      else act(drive, command);
      const last = latest(drive);
      steps.push({ command, isChosen, first, last, before: state, after: (state = observe(drive)) });
    };
    for (let left = 2 + dice.below(3); left > 0; left--) await step(steps.length === 0 || dice.below(4) > 0);
    agent.stdin.end();
    await agent.ended;
    for (let left = dice.below(3); left > 0; left--) await step(false);

    const isRange = dice.below(4) === 0;
    const start = dice.below(steps.length);
    if (isRange) steps.forEach((each, index) => (each.isChosen = index === start || index === start + 1));
    const chosen = steps.filter(({ isChosen, first, last }) => isChosen && first <= last);
    if (chosen.length === 0) continue;
    const which = isRange ? [`${chosen[0].first}..${chosen.at(-1).last}`] : ['--run', chosen[0].first];
    const undo = (...more) =>
      JSON.parse(drive.run('undo', ...which, '-C', drive.dir, '--json', ...more).stdout);
    try {
      const planned = undo('--dry-run');
      const outline = ({ changes }) => changes.flatMap(({ path, from = path }) => [path, from]).sort();
      if (!isRange && planned.conflicts.length === 0 && outline(planned).length > 0)
        assert.deepEqual(
          outline({ changes: drive.json('diff', ...which, '-C', drive.dir) }),
          outline(planned),
        );
      let done = undo();
      assert.deepEqual(
        [outline(done), done.conflicts, done.left],
        [outline(planned), planned.conflicts, planned.left],
      );
      if (done.conflicts.length > 0) {
        assert.deepEqual(observe(drive), state);
        done = undo('--force');
      }
      checkUndo(steps, (state = observe(drive)), done, isRange);
      for (const [name, list] of Object.entries(done)) if (list.length > 0) seen.add(name);
    } catch (error) {
      const story = steps.map(({ command, isChosen }) => `${isChosen ? '*' : ' '} ${command}`);
      throw new Error(`round ${round}, undo ${which.join(' ')}: ${error.message}\n${story.join('\n')}`, {
        cause: error,
      });
    }
  }
  t.same([...seen].sort(), ['changes', 'conflicts', 'left', 'undone']);
  t.match(drive.json('verify', drive.store), { ok: true });
});

function checkMerge(base, [a, b], now, conflicts) {
  for (const path of pathsIn(a, b)) {
    const conflict = listedFor(conflicts, path);
    const changed = [a, b].map((side) => side.get(path)).filter((value) => value !== base.get(path));
    if (!conflict)
      assert.ok(
        path === '.flexfsignore' ||
          [...changed, changed.length > 0 ? now.get(path) : base.get(path)].every(
            (value) => value === now.get(path),
          ),
        path,
      );
    else if (path !== REPOSITORY) {
      const copy = conflict.keptAs && conflict.keptAs + path.slice(conflict.path.length);
      for (const value of changed)
        assert.ok([undefined, now.get(path), now.get(copy)].includes(value), `${path} in a conflict`);
    }
  }
  for (const id of [...a.commits, ...b.commits])
    assert.ok(now.commits.includes(id) || base.commits.includes(id), `commit ${id}`);
}

t.test('merging two machines', (t) => {
  const [drive, dice, seen] = [Drive.for(t).mount(), new Dice(`${SEED} merge`), new Set()];
  // Both stores take turns at one mount point, since a linked worktree holds absolute paths.
  const stores = [drive.store, `${drive.home}/other.db`];
  const use = (store) => Object.assign(drive.unmount(), { store }).mount();
  drive.sh(`${SET_UP}; mkdir ~/disk; flexfs push ~/disk/work >&2; flexfs clone ~/disk/work ~/other.db`);
  let [base, count] = [observe(drive), 0];
  for (let round = 0; round < ROUNDS / 2; round++) {
    const story = [];
    const work = () => {
      for (let left = 1 + dice.below(5); left > 0; left--)
        act(drive, story[story.push(actionIn(round, dice, count++)) - 1]);
      story.push('---');
      return observe(drive);
    };
    const first = work();
    drive.sh('flexfs push');
    use(stores.reverse()[0]).sh('echo $RANDOM$RANDOM >turn');
    const second = work();
    const { conflicts = [] } = drive.unmount().json('pull', '--merge', '-C', drive.store);
    const merged = observe(drive.mount());
    drive.sh(`flexfs push; flexfs pull -C ${stores[1]}; flexfs gc`);
    try {
      checkMerge(base, [first, second], merged, conflicts);
    } catch (error) {
      throw new Error(`round ${round}: ${error.message}\n${story.join('\n')}\n${JSON.stringify(conflicts)}`, {
        cause: error,
      });
    }
    for (const { path, refs } of conflicts)
      seen.add(refs ? 'repository' : path.endsWith('.db') ? 'database' : 'other');
    base = merged;
  }
  t.ok(seen.has('repository') && seen.has('database'), `conflicts: ${[...seen]}`);
  t.match(drive.json('verify', drive.store), { ok: true });
  t.end();
});
