// Runs test files under tap, each in a process of its own, and prints their TAP stream.
// The tap command would load a compiler, module mocks and coverage hooks into each one, which takes seconds.

// Each file has a limit, and the whole run has none. tap reads its own when it loads.
const seconds = process.env.TAP_TIMEOUT ?? '1500';
process.env.TAP_TIMEOUT = '0';
const { default: t } = await import('tap');

t.jobs = 2;
for (const file of process.argv.slice(2)) {
  // tap passes its hooks on through NODE_OPTIONS.
  const words = ['-u', 'NODE_OPTIONS', `TAP_TIMEOUT=${seconds}`, process.execPath, file];
  t.spawn('env', words, { timeout: 1000 * seconds }, file);
}
