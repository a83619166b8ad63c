// Two machines with real mounts, for every kind of remote. `start` is as for the remote suite.
import { Drive, holding } from './drive.js';

/** `a` and `b` run flexfs on each machine, in the drives $A and $B. `settled` waits until both have pushed all, and have one root. */
const BOTH = `
  a() { (cd "$A" 2>/dev/null || cd; flexfs "$@"); }
  b() { (cd "$B" 2>/dev/null || cd; XDG_STATE_HOME=$B_STATE flexfs "$@"); }
  fact() { "$1" status --json | python3 -c "import json, sys; s = json.load(sys.stdin); print($2)"; }
  stamp() { fact "$1" 's["root"], all(r["upToDate"] for r in s["remotes"])'; }
  unmount_b() { XDG_STATE_HOME=$B_STATE flexfs unmount "$B"; }
  settled() { soon '[[ $(stamp a) == *True && $(stamp a) == $(stamp b) ]]'; }
  export GIT_AUTHOR_NAME=T GIT_AUTHOR_EMAIL=t@example.invalid GIT_COMMITTER_NAME=T GIT_COMMITTER_EMAIL=t@example.invalid`;

export class Pair {
  /** `admit` gives the machines their way to the remote. With `isCache`, the second one mounts the URL. */
  constructor(t, admit, { isEncrypted = false, isCache = false } = {}) {
    [this.a, this.b] = [Drive.for(t), Drive.for(t)];
    for (const drive of [this.a, this.b]) {
      this.url = admit(drive.env);
      Object.assign(drive.env, {
        A: this.a.dir,
        B: this.b.dir,
        B_STATE: this.b.state,
        B_STORE: this.b.store,
      });
      if (isEncrypted) drive.env.FLEXFS_PASSPHRASE = 'passphrase';
    }
    Object.assign(this, { isEncrypted, isCache });
  }

  /** Mounts the first machine, runs `fill` in its drive, and has the second one join. */
  join(fill = 'echo first >first', ...options) {
    const { a, b, url } = this;
    if (this.isEncrypted) a.json('init', a.store, '--encrypt');
    a.mount('--push', url, ...options).sh(`${BOTH}\n${fill}\nflexfs push`);
    if (!this.isEncrypted) this.sh('a key export ~/key; b key import ~/key');
    b.json('mount', ...(this.isCache ? [url, b.dir] : [b.store, b.dir, '--push', url]), ...options);
    return this;
  }

  sh(script) {
    return this.a.sh(`${BOTH}\n${script}`, this.a.home);
  }

  /** Both drives are the same, and they and the remote pass their checks. */
  check() {
    this.sh(
      'settled; diff -r --no-dereference -x "*.local" $A $B; a verify; a audit $URL; b audit $URL; a status --check; b status --check',
    );
    if (!this.isCache) this.sh('b verify');
  }
}

export function syncSuite(t, start) {
  for (const [name, kind] of Object.entries({
    'two stores': {},
    'an encrypted store and a mount of its URL': { isEncrypted: true, isCache: true },
  })) {
    t.test(`${name} stay in step by themselves, and keep both sides of a conflict`, async (t) => {
      const host = await start(t);
      const pair = new Pair(t, (env) => host.admit(env), kind).join(
        `printf '*.o\\n(?local) *.local\\n' >.flexfsignore; seq 9 >text; echo old >held`,
      );
      const holder = await pair.b.background(holding('held'));
      pair.sh(`
        echo theirs >>$A/held; echo A >$A/a; echo A >$A/both.odt; echo A >$A/a.o; echo A >$A/x.local; sed -i s/^1/one/ $A/text
        echo B >$B/b; echo B >$B/both.odt; echo B >$B/x.local; sed -i s/^9/nine/ $B/text
        a push; b push; a pull
        is 'A B A' "$(cat $B/a $A/b $B/a.o | xargs)"; is 'A B' "$(cat $A/x.local $B/x.local | xargs)"
        is 'old unsaved' "$(xargs <$B/held)"; is "['held']" "$(fact b 's["waiting"]')"`);
      holder.stdin.end();
      await holder.ended;
      pair.sh(`
        soon '[[ $(fact b "s[\\"waiting\\"]") == "[]" ]]'; b push; a pull; settled
        is 'old theirs' "$(xargs <$A/held)"; is 'old unsaved' "$(cat $A/held.conflict-* | xargs)"
        is 'one 2 3 4 5 6 7 8 nine' "$(xargs <$A/text)"
        is '' "$(a find '*.local')"`);
      pair.check();
      t.match(pair.a.json('status', pair.a.dir).conflicts, {
        0: { keptAs: /\.conflict-.*-\d{4}-\d\d-\d\d/ },
      });
    });
  }

  t.test(
    'what was saved offline is in the history of both machines, and a replica follows the merge',
    async (t) => {
      const host = await start(t);
      const pair = new Pair(t, (env) => host.admit(env)).join();
      pair.b.remount();
      pair.sh(`
      for i in 1 2 3; do echo $i >$A/desk; done; a push
      cd $B; echo draft >thesis; b tag draft; echo final >thesis; echo brief >gone; rm gone; cd
      mkdir usb; b push ~/usb/copy.flexfs; fails 'pull' b push $URL
      b pull $URL --merge | grep 'Merged your changes to 1 path'; b push $URL; b push ~/usb/copy.flexfs; a pull
      is "$(fact a 's["root"]')" "$(flexfs status usb/copy.flexfs --json 2>/dev/null | python3 -c 'import json, sys; print(json.load(sys.stdin)["root"])')"
      is 'draft final 3' "$(cat $A/.versions/draft/thesis $A/thesis $B/desk | xargs)"
      is "$(a log --json)" "$(b log --json)"; a log | grep '\\[draft.*thesis'; a log --deleted --unfold | grep gone
      is brief "$(cat $A/.versions/@files/gone/*)"; a restore gone; is brief "$(cat $A/gone)"
      b verify ~/usb/copy.flexfs; is '' "$(compgen -G "$B_STORE.before*" || :)"`);
      t.match(pair.a.json('log', 'thesis', '-C', pair.a.dir), [
        { cause: 'merge', program: 'sync' },
        { program: 'bash', sideLine: true },
        { sideLine: true },
      ]);
    },
  );
}
