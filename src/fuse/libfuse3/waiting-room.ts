import { errno } from '../../fs/errno.js';
import { isBeingEnded } from '../../fs/processes.js';
import { type Addon, type Session, Slot } from './addon.js';

/** How often to poll an interrupted caller. The kernel reports only the first signal, and a later one may be fatal. */
const WATCH_MS = 100;

/**
 * Keeps requests that have changed nothing yet, while they wait for a remote, for history or for room. Other requests are
 * served meanwhile. A request fails with EINTR when its program is killed or gets Ctrl-C. Other signals, such as a timer's,
 * leave it waiting, since programs expect no EINTR from a file.
 */
export class WaitingRoom {
  private readonly interrupters = new Map<number, () => void>();

  constructor(
    private readonly addon: Addon,
    private readonly session: Session,
    private readonly numbers: Float64Array,
    private readonly input: Buffer,
  ) {}

  /**
   * Sets the current request aside, with the first `inputBytes` of its message. The returned function makes it the
   * current request again, or returns false if it was interrupted, and so has been answered already.
   */
  add(inputBytes = 0): () => boolean {
    const { addon, interrupters } = this;
    const numbers = this.numbers.slice(0, Slot.outNode);
    const input = Buffer.from(this.input.subarray(0, inputBytes));
    let request: object | undefined = addon.defer();
    let watch: NodeJS.Timeout | undefined;
    const resume = (): boolean => {
      if (!request) return false;
      clearInterval(watch);
      interrupters.delete(numbers[Slot.unique]);
      addon.resume(this.session, request);
      request = undefined;
      this.numbers.set(numbers);
      this.input.set(input);
      return true;
    };
    const look = () => isBeingEnded(numbers[Slot.pid]) && resume() && addon.replyStatus(errno.EINTR);
    interrupters.set(numbers[Slot.unique], () => {
      watch ??= setInterval(look, WATCH_MS);
      look();
    });
    return resume;
  }

  /** Call when the kernel has sent an interrupt. */
  interrupt(): void {
    this.interrupters.get(this.numbers[Slot.unique])?.();
  }
}
