import type { List } from '../../flexlist/node.js';
import type { FileWriter } from '../file-writer.js';
import type { Volume } from '../volume.js';
import { commitSave } from './commit-save.js';
import type { Save, Saver, Wait } from './saver.js';

/** Commits each save at once, on the caller's thread. */
export class DirectSaver implements Saver {
  readonly isCaughtUp = true;
  readonly isStuck = false;
  readonly isIdle = true;

  constructor(private readonly volume: Volume) {}

  writeFile(list: List, unwritten?: () => number): FileWriter {
    return this.volume.writeFile(list, unwritten);
  }

  save(save: Save): void {
    commitSave(this.volume, save);
  }

  whenSafe(): Wait {
    return undefined;
  }

  sync(): Promise<void> {
    return this.volume.sync();
  }

  pressure(): Wait {
    return this.volume.pressure();
  }

  catchUp({ indexed = false } = {}): Wait {
    if (indexed) this.volume.pathIndex.publish();
    return undefined;
  }

  async exclusively<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    return work();
  }

  close(): Promise<undefined> {
    return Promise.resolve(undefined);
  }
}
