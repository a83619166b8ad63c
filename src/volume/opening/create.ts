import { randomBytes } from 'node:crypto';
import { mkdirSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { DEFAULT_BLOCK_SIZE, MAX_BLOCK_SIZE, MIN_BLOCK_SIZE } from '../../blocks/chunker.js';
import { toBinary } from '../../encoding/bytes.js';
import { newSecrets, wrapSecrets } from '../../encryption/keyring.js';
import { linkTo } from '../../flexlist/node.js';
import { CLEAR, type Cipher } from '../../format/cipher.js';
import type { Head } from '../../format/head.js';
import { FileType, ROOT, inodeLeaf, newInode } from '../../format/inode.js';
import { rangesLeaf, versionLeaf } from '../../format/version.js';
import { checkFreePath, createStoreFile } from '../../store/sqlite/file.js';
import { WriterLock } from '../../store/sqlite/lock.js';
import { Store } from '../../store/store.js';
import { awaitReturn, writeAnchor, type HeadSummary } from '../../trust/anchor.js';
import { OwnerKey } from '../../trust/owner-key.js';
import { UsageError } from '../../util/errors.js';
import { prepareStateDirectory } from '../../util/state-directory.js';
import { OWN_IDS, canonicalPath } from '../../util/system.js';
import { userOf, THIS_MACHINE } from '../origin.js';
import { Volume } from '../volume.js';
import { WriterToken } from '../writer-token.js';
import { keysOf } from './open.js';

export const FIRST_BRANCH = 'main';

/** Version 0 is the empty tree, so the first save is version 1. */
function firstHead(own: Pick<Head, 'volumeId' | 'blockSize' | 'keyring'>, cipher: Cipher): Head {
  const root = {
    ...newInode(ROOT, FileType.directory | 0o755, OWN_IDS),
    places: [{ parent: ROOT, name: '' }],
  };
  const tree = linkTo(inodeLeaf(root, cipher));
  const version = versionLeaf(
    {
      number: 0,
      time: Date.now(),
      cause: 'init',
      parent: undefined,
      base: undefined,
      source: undefined,
      line: 0,
      forks: [],
      program: '',
      user: userOf(),
      machine: THIS_MACHINE,
      addedBytes: 0,
      logicalBytes: 0,
      tree,
      changes: linkTo(rangesLeaf(1, [{ start: 0, length: tree.weight }])),
    },
    cipher,
  );
  const name = cipher.encrypt(FIRST_BRANCH);
  return {
    ...own,
    publicKey: '',
    sequence: 0,
    session: '',
    removals: 0,
    salt: toBinary(randomBytes(16)),
    nextVersion: 1,
    nextInode: ROOT + 1,
    nextLine: 1,
    nextRecord: 1,
    nextBlock: 1,
    branch: name,
    branches: [{ name, line: 0, tip: 0 }],
    settings: '{}',
    tags: undefined,
    commits: undefined,
    refs: undefined,
    layer2: linkTo(version),
  };
}

export function checkBlockSize(blockSize: number): void {
  if (!Number.isInteger(blockSize) || blockSize < MIN_BLOCK_SIZE || blockSize > MAX_BLOCK_SIZE) {
    throw new UsageError(
      `the block size must be from ${MIN_BLOCK_SIZE / 1024}k to ${MAX_BLOCK_SIZE / 1024}k`,
    );
  }
}

/**
 * Creates a store and its anchor, and returns what the user should be told. A passphrase makes it an
 * encrypted one.
 */
export async function createVolume(
  givenPath: string,
  blockSize = DEFAULT_BLOCK_SIZE,
  passphrase?: string,
): Promise<string[]> {
  checkBlockSize(blockSize);
  prepareStateDirectory();
  const path = canonicalPath(givenPath);
  checkFreePath(path);
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  // A writer that found the store before its anchor would give it a new key.
  const lock = WriterLock.take(path);
  try {
    return await createAt(path, blockSize, passphrase);
  } finally {
    lock.release();
  }
}

async function createAt(path: string, blockSize: number, passphrase?: string): Promise<string[]> {
  const key = OwnerKey.generate();
  const volumeId = toBinary(randomBytes(16));
  const secrets = passphrase === undefined ? undefined : newSecrets(key.export());
  const keyring = secrets ? wrapSecrets(secrets, passphrase as string, volumeId) : '';
  const keys = secrets && (await keysOf({ volumeId, publicKey: key.publicKey }, secrets));
  const notices: string[] = [];
  let summary: HeadSummary | undefined;
  await createStoreFile(path, async (temporary) => {
    const store = await Store.openToWrite(temporary);
    try {
      const volume = new Volume(store, firstHead({ volumeId, blockSize, keyring }, keys?.leaves ?? CLEAR), {
        keys,
      });
      volume.useKey(key);
      new WriterToken(volume).signAgain();
      summary = volume.summary;
      await store.finish();
    } finally {
      await store.close();
    }
    if (await awaitReturn(path)) {
      notices.push(
        `an earlier store at ${path} has gone; this is a new, empty volume. If its disk is only absent, unmount this one: the earlier store is accepted when it is back`,
      );
    }
  });
  await writeAnchor({ ...(summary as HeadSummary), path: realpathSync(path), secretKey: key.export() });
  return notices;
}
