import { Job } from '../util/job.js';
import type { Assembly } from './assemble.js';

/** What an operation works on. */
export interface Context extends Pick<Assembly, 'volume' | 'fs' | 'upstream'> {
  readonly job: Job;
  /** Makes the kernel hand over what programs have written through mappings. */
  readonly flushMappedPages: () => Promise<void>;
}

/** Only a mount has mapped pages to flush. */
export function contextOf({ volume, fs, upstream }: Assembly, flushMappedPages = async () => {}): Context {
  return { volume, fs, upstream, job: new Job(volume), flushMappedPages };
}
