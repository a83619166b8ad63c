/** What to tell a user about the owner's key of a remote. */
import { shellWords } from '../encoding/shell.js';

/** `store` is a whole copy of the volume on this machine, if there is one. */
export function lacksKey(url: string, store?: string): string {
  const copy = shellWords([store ?? 'STORE']);
  const steps = [
    ...(store ? [] : [`flexfs clone ${url} STORE`]),
    `flexfs key new FILE -C ${copy}`,
    `flexfs push NEW-URL -C ${copy}`,
  ];
  return `the owner's key of ${url} is not on this machine; to write to it, run flexfs key export on the owner's machine and flexfs key import here. If the key is lost, go on under a new one: ${steps.join(', then ')}`;
}

export function keepKey(url: string, target = url): string {
  return `only this machine has the key that can write to ${url}; keep a copy elsewhere, with flexfs key export FILE -C ${shellWords([target])}`;
}
