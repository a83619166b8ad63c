// The filesystems that keep no history, and the tree of real files that they and flexfs are given.
import { LAB, PROJECT, sh } from './lab.js';

const TREE_FILES = 20_000;

export function plainPeer({ prepare = ':', mount, unmount = 'fusermount3 -u peer' }) {
  sh(`mkdir -p peer backing; ${prepare}`);
  return {
    dir: `${LAB}/peer`,
    mount: () => sh(mount),
    remount: () => sh(`${unmount}; ${mount}`),
    destroy: () => sh(`${unmount}; rm -rf peer backing`),
  };
}

const GOCRYPTFS = "gocryptfs -q -nosyslog -extpass 'echo bench'";

export function gocryptfs() {
  return plainPeer({
    prepare: `${GOCRYPTFS} -init -scryptn 10 backing`,
    mount: `${GOCRYPTFS} backing peer >/dev/null 2>&1`,
  });
}

/** Writes tree.tar, which holds a Git repository of files from node_modules. Returns the number of its entries. */
export function makeTree() {
  const entries = sh(`
    mkdir tree; find '${PROJECT}/node_modules' -type f -size -1024k -printf '%P\\n' | sort | head -${TREE_FILES} |
      tar -C '${PROJECT}/node_modules' --verbatim-files-from -cT - | tar -C tree -x
    cd tree; git init -q; git add --force . 2>/dev/null
    git -c gc.auto=0 -c user.name=Bench -c user.email=bench@example.invalid commit -qm tree; git gc -q
    cd ..; tar -cvf tree.tar tree | wc -l; rm -rf tree`);
  return Number(entries);
}
