#!/usr/bin/env bash
# npm test [-- FILES]: sets up, runs the tests, and fails if they leave a mount behind.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh "${TEST_PACKAGES:-test}"

# Every store and mount of this run lies under here. Other users must be able to pass through it.
FLEXFS_TEST_ROOT=$(mktemp -d "${TMPDIR:-/tmp}/flexfs-test.XXXXXX")
chmod 755 "$FLEXFS_TEST_ROOT"
export FLEXFS_TEST_ROOT

shopt -s globstar
(($#)) || set -- test/**/*.test.js
status=0
node scripts/run-tests.js "$@" | node scripts/summarise-tap.js || status=$?

while read -r mount; do
  echo "The tests left a mount behind: $mount" >&2
  umount --force --lazy --no-canonicalize --internal-only "$mount" 2>/dev/null || fusermount3 -uz "$mount" || true
  status=1
done < <(findmnt --list --noheadings --output TARGET | grep -F "$FLEXFS_TEST_ROOT/" | tac)
rm -rf --one-file-system "$FLEXFS_TEST_ROOT"
exit "$status"
