#!/usr/bin/env bash
# npm run test:unit: the tests that need no mount, no root and no other program.
set -euo pipefail
cd "$(dirname "$0")/.."
shopt -s globstar
TEST_PACKAGES=build exec bash scripts/test.sh test/unit/**/*.test.js
