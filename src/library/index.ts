/**
 * The package's main entry point, `flexfs`. Whatever is exported here is kept working in every later release.
 */
export { openVolume } from './open-volume.js';
export type {
  At,
  Change,
  DirectoryEntry,
  Fork,
  ForkOptions,
  MergeOptions,
  MergeResult,
  OpenOptions,
  RunOptions,
  RunResult,
  VersionRange,
  StreamOptions,
  UndoOptions,
  VersionInfo,
  Volume,
} from './types.js';
export { createChallenge, verifyProof, type ChallengeOptions, type Verdict } from './verifier.js';
