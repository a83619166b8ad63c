import type { List } from '../../flexlist/node.js';
import type { FileWriter } from '../file-writer.js';
import type { Volume } from '../volume.js';
import { WriterToken } from '../writer-token.js';
import { appendSave } from './append-save.js';
import type { Save, Saver, Wait } from './saver.js';

/** Commits each save at once, on the caller's thread. */
export class DirectSaver implements Saver {
  readonly isCaughtUp = true;
  readonly isStuck = false;
  readonly isIdle = true;

  private readonly token: WriterToken;

  constructor(private readonly volume: Volume) {
    this.token = new WriterToken(volume);
  }

  writeFile(list: List, unwritten?: () => number, volume = this.volume): FileWriter {
    return volume.writeFile(list, unwritten);
  }

  save(save: Save): void {
    this.token.change((transaction) => appendSave(transaction, save));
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
    if (indexed) this.volume.index.publish();
    return undefined;
  }

  async exclusively<Result>(work: (token: WriterToken) => Result | Promise<Result>): Promise<Result> {
    return work(this.token);
  }

  close(): Promise<undefined> {
    return Promise.resolve(undefined);
  }
}
