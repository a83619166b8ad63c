// Preloaded into a daemon. While the file that COMMITTER_FAULT names exists, the committer does what that file says.
const { readFileSync } = require('node:fs');
const { parentPort, workerData } = require('node:worker_threads');

function fault() {
  try {
    return readFileSync(process.env.COMMITTER_FAULT, 'utf8').trim();
  } catch {
    return '';
  }
}

if (workerData?.session) {
  if (fault() === 'never-start') throw new Error('the planted fault');
  const { on, postMessage } = parentPort;
  parentPort.on = (event, listener) =>
    on.call(parentPort, event, (message) => {
      while (fault() === 'stall') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      if (fault() === 'exit') process.exit(9);
      if (fault() === 'throw') throw new Error('the planted fault');
      listener(message);
    });
  parentPort.postMessage = (answer) =>
    fault() === 'exit-after-commit' ? process.exit(9) : postMessage.call(parentPort, answer);
}
