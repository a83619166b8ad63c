import type { Assembly } from '../operations/assemble.js';
import { noteGrowth, shortageOf, spaceMessage } from '../operations/client/space-alarm.js';
import { type Warn, describeError } from '../util/errors.js';
import { Alarm } from './alarm.js';
import type { Alerts } from './alerts.js';

/** The room is looked at this long after a save. A look may take a few dozen comparisons of versions. */
const LOOK_MS = 5000;

/** Keeps the record of how fast the store grows, and raises the alarm when its disk is going to be full. */
export class SpaceWatch {
  private readonly alarm = new Alarm(() => void this.look());
  private hasWarned = false;

  constructor(
    private readonly assembly: Assembly,
    private readonly alerts: Alerts,
    private readonly log: Warn,
  ) {
    assembly.events.on('head', () => this.alarm.set(LOOK_MS));
    assembly.events.on('full', () => this.alarm.set(LOOK_MS));
  }

  stop(): void {
    this.alarm.stop();
  }

  private async look(): Promise<void> {
    const { volume, fs } = this.assembly;
    const { checked } = this.alerts;
    try {
      await noteGrowth(volume, checked);
      const shortage = this.alarm.isStopped ? undefined : shortageOf(volume, checked);
      if (shortage && (!this.hasWarned || this.alerts.isDue('space'))) {
        await fs.saver.catchUp();
        // Neither the log nor a mail is encrypted, so they must not name the paths of an encrypted volume.
        const message = spaceMessage(volume, shortage, { namesPaths: !volume.encryption.isSecret });
        this.log(message);
        this.alerts.raise('space', message);
      }
      this.hasWarned = shortage !== undefined;
    } catch (error) {
      if (!this.alarm.isStopped) this.log(`cannot look at the room on the disk: ${describeError(error)}`);
    }
  }
}
