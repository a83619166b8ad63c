import type { Frontend } from '../operations/client/frontend.js';
import { accessTo, unlockWith } from './input/secrets.js';
import { notify } from './output/print.js';
import { withProgress } from './output/progress.js';

/** The command line as the operations see it. */
export const terminal: Frontend = { notify, unlock: unlockWith, accessTo, withProgress };
