// Reads the tests' TAP stream, and prints a line for each file, the whole of each failure, and the totals.
import { createInterface } from 'node:readline';

const totals = { passed: 0, failed: 0, skipped: 0 };
let lines = [];
let files = 0;
let failedFiles = 0;

for await (const line of createInterface({ input: process.stdin })) {
  const [, indent, verdict] = /^( *)(ok|not ok) \d/.exec(line) ?? [];
  if (indent === '') {
    files++;
    if (verdict !== 'ok') failedFiles++;
    if (verdict !== 'ok')
      console.log(lines.filter((each) => !/^ *(ok \d|# Subtest|1\.\.\d|$)/.test(each)).join('\n'));
    console.log(line);
    lines = [];
    continue;
  }
  if (/^ {2}\S/.test(line)) console.log(line);
  lines.push(line);
  if (indent?.length !== 4) continue;
  if (/ # SKIP/.test(line)) console.log(line);
  totals[/ # SKIP/.test(line) ? 'skipped' : verdict === 'ok' ? 'passed' : 'failed']++;
}

const failed = Math.max(totals.failed, failedFiles);
console.log(
  `${totals.passed} passed, ${failed} failed${totals.skipped ? `, ${totals.skipped} skipped` : ''}`,
);
process.exitCode = failed > 0 || files === 0 ? 1 : 0;
