import type { Frontend } from '../../operations/frontend.js';
import { notify } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { accessTo, unlockWith } from './secrets.js';

/** The CLI's `Frontend`, through which operations print notices, ask for secrets and show progress. */
export const terminal: Frontend = { notify, unlock: unlockWith, accessTo, withProgress };
