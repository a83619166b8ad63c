import { Job } from '../../util/job.js';
import type { Frontend } from '../frontend.js';

/** Runs `work` with a new job, whose progress the front end shows. */
export function withJob<Result>(frontend: Frontend, work: (job: Job) => Promise<Result>): Promise<Result> {
  const job = new Job();
  return frontend.withProgress(
    () => job.progress,
    () => work(job),
  );
}
