/** The names of this machine and its users, as versions record them. */
import { execFile, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import type { Binary } from '../encoding/bytes.js';
import { encodeName } from '../encoding/text.js';
import type { User } from '../format/version.js';
import { isExpected, unless } from '../util/errors.js';
import { OWN_IDS } from '../util/system.js';

export const THIS_MACHINE: Binary = encodeName(hostname());

/** getent asks directory services such as LDAP too. Its path is fixed, since `PATH` may lead into a drive. */
const GETENT = '/usr/bin/getent';
const LOOKUP = { cwd: '/', env: {}, timeout: 5000, killSignal: 'SIGKILL', encoding: 'latin1' } as const;

let users: Map<number, User> | undefined;

function usersIn(passwd: Binary): User[] {
  return Array.from(passwd.matchAll(/^([^:\n]+):[^:\n]*:(\d+):/gm), ([, name, uid]) => ({
    uid: Number(uid),
    name,
  }));
}

/** Reads /etc/passwd, once. A daemon does so before it mounts, because that file may then lie in its own drive. */
export function loadUsers(): Map<number, User> {
  if (users) return users;
  const passwd = unless(isExpected, () => readFileSync('/etc/passwd', 'latin1')) ?? '';
  // The first of several names for one uid is the one that `ls` shows.
  return (users = new Map(
    usersIn(passwd)
      .reverse()
      .map((user) => [user.uid, user]),
  ));
}

/** Never waits. A user whom /etc/passwd lacks has no name until a child process has looked it up. */
export function userOf(uid = OWN_IDS.uid): User {
  const known = loadUsers();
  if (!known.has(uid)) {
    known.set(uid, { uid, name: '' });
    unless(isExpected, () =>
      execFile(GETENT, ['passwd', String(uid)], LOOKUP, (_, found) => {
        for (const user of usersIn(found)) known.set(uid, user);
      }),
    );
  }
  return known.get(uid) as User;
}

/** The uid that a name has on this machine. This may wait, so it is not for a daemon. */
export function uidOf(name: string): number | undefined {
  return usersIn(spawnSync(GETENT, ['passwd', '--', name], LOOKUP).stdout ?? '').at(0)?.uid;
}
