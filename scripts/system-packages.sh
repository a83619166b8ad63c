#!/usr/bin/env bash
# system-packages.sh [PURPOSE…]: installs the missing Debian packages for the build and for each purpose named.
set -euo pipefail

declare -A needs=(
  [build]='fuse3 bubblewrap libfuse3-dev pkg-config make g++ python3'
  [test]='git patch rsync sqlite3 vim ed attr util-linux mount openssl chromium fonts-dejavu-core curl strace man-db nginx-light acl inotify-tools samba samba-vfs-modules smbclient postgresql tinyproxy-bin'
  [lint]='clang-format'
  [ceph]='ceph-mon ceph-osd radosgw'
  [bench]='gocryptfs syncthing bindfs btrfs-progs restic borgbackup git git-lfs sqlite3 chromium'
)
packages=()
for purpose in build "$@"; do packages+=(${needs[$purpose]}); done

if command -v apt-get >/dev/null; then
  missing=()
  for package in "${packages[@]}"; do
    # A package counts as there if another one provides it, as pkgconf does pkg-config.
    dpkg-query -W -f '${db:Status-Abbrev} ${Package}, ${Provides},\n' |
      grep -E "^ii .* ${package//+/\\+}[, ]" >/dev/null || missing+=("$package")
  done
  if ((${#missing[@]})); then
    sudo=()
    ((EUID == 0)) || sudo=(sudo)
    echo "Installing with ${sudo[*]:+sudo }apt-get: ${missing[*]}" >&2
    "${sudo[@]}" apt-get update -qq >&2 || true
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
  fi
elif ! pkg-config --exists fuse3; then
  echo "This system has no apt-get. Install its packages for: ${packages[*]}" >&2
fi
