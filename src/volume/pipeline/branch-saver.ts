import type { List } from '../../flexlist/node.js';
import type { FileWriter } from '../file-writer.js';
import type { Volume } from '../volume.js';
import type { WriterToken } from '../writer-token.js';
import type { Save, Saver, Wait } from './saver.js';

/** Sends the saves of a further mounted branch through the store's one saver, and so through one intent log and one committer. */
export class BranchSaver implements Saver {
  constructor(
    private readonly saver: Saver,
    private readonly volume: Volume,
  ) {}

  get isCaughtUp(): boolean {
    return this.saver.isCaughtUp;
  }

  get isStuck(): boolean {
    return this.saver.isStuck;
  }

  get isIdle(): boolean {
    return this.saver.isIdle;
  }

  writeFile(list: List, unwritten?: () => number): FileWriter {
    return this.saver.writeFile(list, unwritten, this.volume);
  }

  save(save: Save): void {
    this.saver.save({ ...save, branch: this.volume.branch });
  }

  whenSafe(): Wait {
    return this.saver.whenSafe();
  }

  sync(): Promise<void> {
    return this.saver.sync();
  }

  pressure(): Wait {
    return this.saver.pressure();
  }

  catchUp(options?: { indexed: boolean }): Wait {
    return this.saver.catchUp(options);
  }

  exclusively<Result>(
    work: (token: WriterToken) => Result | Promise<Result>,
    options?: { mends: boolean },
  ): Promise<Result> {
    return this.saver.exclusively((token) => work(token.on(this.volume)), options);
  }

  /** The store's saver stays open, and commits what is left. */
  close(): Promise<undefined> {
    this.volume.leave();
    return Promise.resolve(undefined);
  }
}
