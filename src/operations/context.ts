import type { Remote } from '../remote/remote.js';
import { Job } from '../util/job.js';
import type { WriterToken } from '../volume/writer-token.js';
import type { Assembly } from './assemble.js';

/** What an operation works on. */
export interface Context extends Pick<Assembly, 'volume' | 'fs' | 'upstream'> {
  readonly job: Job;
  /** The remotes that operations are using now. */
  readonly remotes: Set<Remote>;
  /** Makes the kernel write back the pages that programs have changed through `mmap`. */
  readonly flushMappedPages: () => Promise<void>;
}

/** What an operation works on if it writes to the store. */
export interface WriteContext extends Context {
  readonly token: WriterToken;
  /** A garbage collection calls this once it has read its roots. Drafts can be made again from then on. */
  readonly onRootsRead?: () => void;
}

/**
 * Makes a context with a new job. Only a mount has mapped pages, so other callers omit `flushMappedPages`.
 */
export function contextOf({ volume, fs, upstream }: Assembly, flushMappedPages = async () => {}): Context {
  return { volume, fs, upstream, job: new Job(volume), remotes: new Set(), flushMappedPages };
}
