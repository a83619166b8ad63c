#!/usr/bin/env bash
# npm run lint: checks the code, its layers and its formatting. With --fix, as npm run format, it only formats.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/system-packages.sh lint
PATH=$PWD/node_modules/.bin:$PATH
c_files=(native/*.[ch] test/helpers/*.c)

if [[ ${1:-} == --fix ]]; then
  prettier --write --log-level warn .
  clang-format -i "${c_files[@]}"
else
  eslint .
  node scripts/lint/circles.js
  prettier --check .
  clang-format --dry-run --Werror "${c_files[@]}"
fi
