import type { Remote } from '../remote/remote.js';
import { Job } from '../util/job.js';
import type { WriterToken } from '../volume/writer-token.js';
import type { Assembly } from './assemble.js';

/** What an operation works on. */
export interface Context extends Pick<Assembly, 'volume' | 'fs' | 'drives' | 'upstream'> {
  readonly job: Job;
  /** The remotes that operations are using now. */
  readonly remotes: Set<Remote>;
}

/** What an operation works on if it writes to the store. */
export interface WriteContext extends Context {
  readonly token: WriterToken;
  /** Lets drafts be made again: a garbage collection calls it once it has read its roots, and a pull before it pushes. */
  readonly releaseEdits?: () => void;
}

/** Makes a context with a new job. */
export function contextOf({ volume, fs, drives, upstream }: Assembly): Context {
  return { volume, fs, drives, upstream, job: new Job(volume), remotes: new Set() };
}
