/** The process of one task. It reads its order from standard input, and writes lines of `TaskEvent`. */
import { writeSync } from 'node:fs';
import { json } from 'node:stream/consumers';
import type { Frontend } from '../../operations/frontend.js';
import type { Access } from '../../remote/remote.js';
import { codeOf, flatten, unless } from '../../util/errors.js';
import type { TaskEvent } from '../api.js';
import type { TaskOrder } from './runner.js';
import { WORK } from './work.js';

/** The write blocks, since the work gives the event loop no turn. */
function emit(event: TaskEvent<unknown>): void {
  const line = Buffer.from(`${JSON.stringify(event)}\n`);
  for (let done = 0; done < line.length;)
    done +=
      unless(
        (error) => codeOf(error) === 'EAGAIN',
        () => writeSync(1, line, done),
      ) ?? 0;
}

async function main(): Promise<void> {
  const { name, request, location, secrets, access } = (await json(process.stdin)) as TaskOrder;
  const frontend: Frontend = {
    notify: () => {},
    unlock: (_, known) => () => known ?? secrets,
    accessTo: (_, known) => Promise.resolve(access ?? (known as Access)),
    withProgress: (_, work) => work(),
  };
  emit({ result: await WORK[name]({ frontend, location, emit }, request as never), isFinal: true });
}

main().catch((error: unknown) => emit({ error: flatten(error) }));
