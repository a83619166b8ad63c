import { FileSystem } from '../fs/filesystem.js';
import { checkedHead } from '../volume/opening/open.js';
import { Pace } from '../volume/pace.js';
import { openToChange } from './opening.js';
import { apply, type Operation } from './operations.js';
import type { DaemonSettings } from './settings.js';

/** These remove nothing that the mount could be reading. */
const HARMLESS: Operation['name'][] = ['switch', 'tag', 'deleteTag'];

/** The mount of a Git volume shows a snapshot, and leaves the writer's lock to pushes. */
export class GitMount {
  constructor(
    private readonly fs: FileSystem,
    private readonly settings: DaemonSettings,
  ) {}

  /** Moves on to the head that the store has now. */
  async renew(): Promise<void> {
    const { volume } = this.fs;
    const { store, head } = volume;
    store.renew();
    const next = checkedHead(store.readHead(), store.path);
    if (next.sequence > head.sequence && next.publicKey === head.publicKey)
      await this.fs.replaceTree(() => volume.renew(next));
  }

  allows({ name }: Operation): boolean {
    return HARMLESS.includes(name);
  }

  /** Takes the lock for a moment, as a push does. */
  async run(operation: Operation): Promise<unknown> {
    const { fs, settings } = this;
    const opened = await openToChange(settings.storeAsGiven, { unlock: () => settings.secrets });
    const context = {
      fs: new FileSystem(opened.volume),
      pace: new Pace(opened.volume.store),
      flushMappedPages: async () => {},
    };
    const result = await apply(context, operation).finally(() => opened.close());
    await this.renew();
    if (operation.name === 'switch') await fs.replaceTree(() => (fs.volume.branch = operation.label));
    return result;
  }
}
