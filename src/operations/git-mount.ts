import { checkedHead } from '../volume/opening/heads.js';
import { assembleWriter, type Assembly } from './assemble.js';
import { contextOf } from './context.js';
import { apply, type Operation } from './operations.js';

/** The operations that a Git mount allows. They remove nothing that the mount could be reading. */
const HARMLESS: Operation['name'][] = ['switch', 'tag', 'deleteTag'];

/** The mount of a Git volume. It shows a snapshot, and leaves the writer's lock to `git push`. */
export class GitMount {
  constructor(
    private readonly mounted: Assembly,
    private readonly path: string,
  ) {}

  /** Updates the mount to the store's current head. */
  async renew(): Promise<void> {
    const { fs, volume } = this.mounted;
    const { store, head } = volume;
    store.renew();
    const next = checkedHead(store.head.read(), store.path);
    if (next.sequence > head.sequence && next.publicKey === head.publicKey)
      await fs.replaceTree(() => (volume.forgetRecords(), volume.renew(next)));
  }

  allows({ name }: Operation): boolean {
    return HARMLESS.includes(name);
  }

  /** Runs an operation, holding the writer's lock only while it lasts, as a `git push` does. */
  async run(operation: Operation): Promise<unknown> {
    const { fs, volume } = this.mounted;
    const writer = await assembleWriter(this.path, { unlock: () => volume.encryption.keys?.secrets });
    const result = await apply(contextOf(writer), operation).finally(() => writer.close());
    await this.renew();
    if (operation.name === 'switch') await fs.replaceTree(() => volume.useBranch(operation.label));
    return result;
  }
}
