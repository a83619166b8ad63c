#!/usr/bin/env bash
# Brings a checkout to a working state: system packages, npm packages, the addon and the TypeScript build.
# Each step is skipped when there is nothing to do. Arguments go to system-packages.sh.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! node -e 'const [a, b] = process.versions.node.split("."); process.exit(a * 100 + +b < 2019 ? 1 : 0)'; then
  echo "flexfs needs Node.js 20.19 or later, and this is $(node --version); see https://nodejs.org/en/download" >&2
  exit 1
fi

bash scripts/system-packages.sh "$@"

# A bare root has no systemd to make this link, and fusermount needs it to unmount for anyone but root.
if ((EUID != 0)) && [[ ! -e /etc/mtab ]]; then
  echo 'Linking /etc/mtab to /proc/self/mounts, with sudo' >&2
  sudo ln -s /proc/self/mounts /etc/mtab
fi

# Build against the headers that came with Node, where there are any, and download none.
prefix=$(node -p 'path.dirname(path.dirname(process.execPath))')
[[ -f $prefix/include/node/node_api.h ]] && export npm_config_nodedir=${npm_config_nodedir:-$prefix}
export JOBS=max

stamp=node_modules/.flexfs-stamp
wanted="$(node -p process.versions.modules) $(sha256sum <package-lock.json)"
if [[ $(cat "$stamp" 2>/dev/null) != "$wanted" ]]; then
  if ! npm ls --all >/dev/null 2>&1; then
    echo 'Installing the npm packages of package-lock.json' >&2
    npm ci --ignore-scripts --include=dev --no-audit --no-fund --loglevel=error >&2
  fi
  if ! node -e 'require("better-sqlite3")(); require("zstd-napi")' 2>/dev/null; then
    echo 'Building SQLite and zstd, which can take a few minutes' >&2
    # Side by side, since SQLite is one file and keeps only one core busy.
    printf '%s\n' better-sqlite3 zstd-napi | xargs -n1 -P2 npm rebuild --loglevel=error >&2
  fi
  echo "$wanted" >"$stamp"
fi

addon=native/build/Release/flexfs.node
if [[ ! -f $addon || -n $(find native -maxdepth 1 -type f -newer "$addon") ]]; then
  echo 'Building the native driver' >&2
  node scripts/build-native.js
fi

# This stamp has the time at which the last good build began, so an edit during a build counts as newer.
built=node_modules/.flexfs-built
if [[ ! -f $built || ! -d dist/bin || -n $(find src tsconfig.json scripts/{bundle*,man-page}.js "$stamp" -newer "$built") ]]; then
  began=$(mktemp "$built.XXXXXX")
  trap 'rm -f "$began"' EXIT
  node_modules/.bin/tsc
  node scripts/bundle.js
  node scripts/man-page.js
  mv "$began" "$built"
fi
