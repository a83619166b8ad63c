#!/usr/bin/env bash
# npm start [-- STORE DIR [OPTIONS]]: sets up, and mounts a drive.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
bash "$root/scripts/setup.sh"

# npm runs scripts in the project's folder; the user's paths are relative to where they typed the command.
cd "${INIT_CWD:-.}"
if (($# == 0)) || [[ $1 == -* ]]; then
  set -- "${XDG_DATA_HOME:-$HOME/.local/share}/flexfs/drive.flexfs" "$HOME/flexfs-drive" "$@"
fi
node "$root/dist/bin/flexfs.cjs" mount "$@"
if [[ " $* " != *' --foreground '* && " $* " != *' --json '* ]]; then
  flexfs=$(command -v flexfs >/dev/null && echo flexfs || printf '%q' "$root/dist/bin/flexfs.cjs")
  printf 'Save files there; their versions are in its .versions folder. To stop: %s unmount %q\n' "$flexfs" "$2"
fi
