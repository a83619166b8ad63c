// Preloaded into a daemon: while the file that PLANTED_BUG names exists, asking for a disk's free space throws a TypeError.
const fs = require('node:fs');

const { statfsSync } = fs;
fs.statfsSync = function plantedBug(...given) {
  if (fs.existsSync(process.env.PLANTED_BUG)) throw new TypeError('the planted bug');
  return statfsSync(...given);
};
