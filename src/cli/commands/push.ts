import { OtherKeyError, push } from '../../remote/push.js';
import { ownerKeyOf } from '../../volume/opening/signing.js';
import { Pace } from '../../volume/pace.js';
import { changeMounted, changeVolume } from '../change.js';
import { URL_WORD, defineCommand, flag } from '../command.js';
import { report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { showCount, showSize, showTraffic } from '../output/units.js';
import { readVolume, type Reading } from '../read.js';
import { pairOf, withRemote } from '../remotes.js';

export const command = defineCommand({
  usage: 'push [url]',
  summary: 'Send every new version to a remote, creating the volume there if need be',
  examples: [
    ['push https://host/work', 'From inside a mount; the URL is remembered'],
    ['push --repair -C work.flexfs', 'After an audit of the remote has failed'],
  ],
  options: (cli) =>
    cli
      .positional('url', URL_WORD)
      .option('repair', flag('Read all that the remote holds, and send again what is lost or damaged')),
  async run(options) {
    const { repair = false } = options;
    const { target, daemon, access } = await pairOf(options.url, options.C);
    const { url } = access;
    const fromSnapshot = ({ volume }: Reading) =>
      withRemote(access, async (remote) => {
        const pace = new Pace(volume.store);
        const secretKey = ownerKeyOf(volume)?.export();
        const pushed = await withProgress(
          () => pace.describe(),
          () => push(volume, remote, { pace, secretKey, repair }),
        );
        return { ...pushed, ...remote.traffic };
      });
    // Two pushes of one store would only get in each other's way.
    const answer =
      daemon?.access?.url === url
        ? await changeMounted(target.store, { name: 'push', access, repair })
        : undefined;
    const attempt = () => readVolume(target, fromSnapshot, { key: 'optional' });
    const signAndRetry = async (error: unknown) => {
      if (!(error instanceof OtherKeyError)) throw error;
      await changeVolume(target, { name: 'useKey', publicKey: error.publicKey });
      return attempt();
    };
    const result = answer?.result ?? (await attempt().catch(signAndRetry));
    report(
      options,
      { url, ...result },
      result.changed
        ? `Pushed ${result.versions > 0 ? showCount(result.versions, 'version') : 'the changes'} to ${url}: ${showTraffic(result)}`
        : `${url} is up to date, at version ${result.version}`,
      ...(repair ? [`Mended ${showCount(result.healed, 'block or record', 'blocks and records')}`] : []),
      ...(result.freedBytes > 0 ? [`The remote has freed ${showSize(result.freedBytes)}`] : []),
    );
  },
});
