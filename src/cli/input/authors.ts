import { text } from '../command.js';

/** The options that `authorFilter` takes. Add them with `cli.options(AUTHOR_OPTIONS)`. */
export const AUTHOR_OPTIONS = {
  program: text('Only the versions that this program made'),
  user: text('Only the versions that this user made, by name or uid'),
  machine: text('Only the versions that were made on this host'),
};
