import type { Frontend } from '../operations/client/frontend.js';
import { accessTo, unlockWith } from './input/secrets.js';
import { notify } from './output/print.js';
import { withProgress } from './output/progress.js';

/** The CLI's `Frontend`, through which operations print notices, ask for secrets and show progress. */
export const terminal: Frontend = { notify, unlock: unlockWith, accessTo, withProgress };
