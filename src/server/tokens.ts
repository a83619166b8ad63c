import { sha256Hex } from '../encoding/sha256.js';
import { VOLUME_NAME, checkToken } from '../remote/urls.js';
import { UsageError } from '../util/errors.js';
import { HttpRefusal } from './refusal.js';

/** Each role includes the rights of the roles before it. */
const ROLES = ['audit', 'read', 'write'] as const;
export type Role = (typeof ROLES)[number];

export interface Grant {
  readonly role: Role;
  readonly token: string;
  /** The one volume that the token is for. If absent, the token is for every volume. */
  readonly volume?: string;
}

/**
 * Strips the quotes that people put around a token as they would in a shell. This applies both to configured
 * tokens and to those that clients send, so a client that sends the quotes still gets in.
 */
function unquoted(token: string): string {
  return token.replace(/^(["'])(.+)\1$/, '$2');
}

/**
 * Parses a tokens file, whose lines are `ROLE TOKEN [VOLUME]`. Errors never quote a line, since it holds a
 * secret.
 */
export function parseGrants(text: string, file: string): Grant[] {
  const grants = text.split(/\r\n?|\n/).flatMap((line, index) => {
    const [name, token, volume, ...more] = line
      .replace(/(^|\s)#.*/s, '')
      .trim()
      .split(/\s+/);
    if (name === '') return [];
    const where = `${file}, line ${index + 1}`;
    const role = ROLES.find((each) => each === name);
    if (!role || !token || more.length > 0) {
      throw new UsageError(`${where}: write a role (${ROLES.join(', ')}), a token, and perhaps a volume`);
    }
    if (volume !== undefined && !VOLUME_NAME.test(volume))
      throw new UsageError(`${where}: the third word is not the name of a volume`);
    return [{ role, token: checkToken(unquoted(token), `${where}: the token`), volume }];
  });
  if (grants.length === 0) throw new UsageError(`${file} holds no token`);
  return grants;
}

/** The tokens that a server accepts. They are looked up by hash, so the timing reveals nothing about them. */
export class Tokens {
  private readonly grants = new Map<string, Grant[]>();

  constructor(grants: readonly Grant[]) {
    for (const grant of grants)
      this.grants.set(sha256Hex(unquoted(grant.token)), [...this.of(grant.token), grant]);
  }

  /** Returns the grants of the token in an Authorization header. Throws a 401 if there are none. */
  authenticate(header: string | undefined): Grant[] {
    const token = /^Bearer (\S+)$/i.exec(header ?? '')?.[1];
    if (!token) throw new HttpRefusal(401, 'a token is needed; set FLEXFS_TOKEN, or use --token-file');
    const grants = this.of(token);
    if (grants.length === 0)
      throw new HttpRefusal(
        401,
        'the token is wrong; put the right one in FLEXFS_TOKEN, or use --token-file',
      );
    return grants;
  }

  private of(token: string): Grant[] {
    return this.grants.get(sha256Hex(unquoted(token))) ?? [];
  }
}

/** Returns the highest role that the grants give for a volume, and throws if that is below `needed`. */
export function authorise(grants: readonly Grant[], volume: string, needed: Role): Role {
  const own = grants.filter((grant) => (grant.volume ?? volume) === volume);
  const role = ROLES.findLast((each) => own.some((grant) => grant.role === each));
  if (!role)
    throw new HttpRefusal(
      403,
      'the token is for another volume; check the name in the URL, or use another token',
    );
  if (ROLES.indexOf(role) < ROLES.indexOf(needed)) {
    throw new HttpRefusal(
      403,
      `this needs a token that may ${needed}, and this one may only ${role}; put such a token in FLEXFS_TOKEN`,
    );
  }
  return role;
}
