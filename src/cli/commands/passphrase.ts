import { unwrapSecrets, wrapSecrets } from '../../encryption/keyring.js';
import { refuseIfAppendOnly } from '../../operations/client/append-only.js';
import { changeVolume } from '../../operations/client/change.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError } from '../../util/errors.js';
import { defineCommand, TARGET, text } from '../command.js';
import { givenPassphrase, givenSecret, newPassphrase } from '../input/secrets.js';
import { targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';
import { FORCE } from '../removal.js';

export const command = defineCommand({
  usage: 'passphrase [target]',
  summary: 'Change the passphrase of an encrypted volume',
  examples: [['passphrase work.flexfs', 'Ask for the old passphrase, and set a new one']],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option(
        'new-passphrase-file',
        text('Read the new passphrase from this file [default: FLEXFS_NEW_PASSPHRASE, or ask]'),
      )
      .option('force', FORCE),
  async run(options) {
    const target = targetOf(options);
    const { head, secrets } = await readVolume(terminal, target, async (reading) => {
      const { volume, daemon } = reading;
      const {
        head,
        encryption: { keys },
      } = volume;
      if (!keys)
        throw new UnableError('the volume is not encrypted; only flexfs init --encrypt makes one that is');
      if (!options.force)
        await refuseIfAppendOnly(terminal, reading, {
          url: target.url,
          first: 0,
          doing: 'a change of passphrase',
        });
      // The daemon has the key already, but an old passphrase that was given is still checked.
      const old = daemon && (await givenPassphrase());
      return { head, secrets: old ? unwrapSecrets(head, old) : keys.secrets };
    });
    const given = givenSecret(options.newPassphraseFile, 'FLEXFS_NEW_PASSPHRASE');
    const passphrase = await newPassphrase(given, 'set FLEXFS_NEW_PASSPHRASE, or use --new-passphrase-file');
    await changeVolume(terminal, target, {
      name: 'keyring',
      keyring: wrapSecrets(secrets, passphrase, head.volumeId),
    });
    report(
      options,
      { changed: true },
      'Changed the passphrase. A remote gets it with the next push, and older copies keep the old one',
    );
  },
});
