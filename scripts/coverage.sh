#!/usr/bin/env bash
# npm run coverage [-- FILES]: runs the tests, and reports which lines of src they reached, in daemons and commands too.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh test

# Some tests run flexfs as other users, who must be able to write their counts too.
counts=$(mktemp -d "${TMPDIR:-/tmp}/flexfs-coverage.XXXXXX")
chmod 777 "$counts"
trap 'rm -rf "$counts" dist; bash scripts/setup.sh' EXIT

# Counts can be traced back to src only from plain modules with source maps, so this run does without the bundles.
node_modules/.bin/tsc --sourceMap
node scripts/bundle.js --unbundled
status=0
NODE_V8_COVERAGE=$counts bash scripts/test.sh "$@" || status=$?
node_modules/.bin/c8 report --temp-directory "$counts" --merge-async --include 'dist/**' --exclude 'dist/bin/**' --reporter text-summary --reporter html
echo 'The report for each file is in coverage/index.html'
exit "$status"
