// Preloaded through NODE_OPTIONS, this puts the monotonic clock of flexfs ahead by a minute for each byte in ~/leap.
const { statSync } = require('node:fs');

const now = performance.now.bind(performance);
const minutes = () => statSync(`${process.env.HOME}/leap`, { throwIfNoEntry: false })?.size ?? 0;
performance.now = () => now() + 60_000 * minutes();
