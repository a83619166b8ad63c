/**
 * The owner's settings. They are in the signed head, so a store cannot give itself a policy that deletes
 * history.
 */
import type { Head } from '../format/head.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { LostRanges } from '../format/losses.js';
import type { Run } from '../format/version.js';

export interface Policy extends Rules {
  /** The daemon applies the rules at most this often, in milliseconds. */
  readonly every: number;
}

export interface Settings {
  readonly policy?: Policy;
  /** True if the policy applies even while an append-only server holds the versions. */
  readonly isPolicyForced?: boolean;
  /** Set in a Git volume: the kind of its object ids. */
  readonly git?: 'sha1' | 'sha256';
  /** What a repair could not bring back. */
  readonly lost?: LostRanges;
  /** The head's `removals` after the last purge. Each copy of the volume erases its files once it has seen that. */
  readonly purged?: number;
  /** True once a `(?local)` rule has been in force, so that every machine minds such rules when it pulls. */
  readonly hasLocalRules?: boolean;
  /** The folders in which merges between machines have left conflict copies, and those in which they have left Git branches. */
  readonly conflicts?: readonly InodeNumber[];
  readonly joinedRefs?: readonly InodeNumber[];
  /** The run that ended last, the number that the next version had then, and the line of its branch. */
  readonly lastRun?: Pick<Run, 'id' | 'start'> & { readonly end: VersionNumber; readonly line?: number };
}

export function settingsOf({ head }: { readonly head: Head }): Settings {
  return JSON.parse(head.settings) as Settings;
}

/** `null` removes a setting. */
export type SettingsChange = { readonly [Name in keyof Settings]: Settings[Name] | null };

/** The `settings` of a head after a change. */
export function settingsWith(volume: { readonly head: Head }, change: SettingsChange): string {
  return JSON.stringify({ ...settingsOf(volume), ...change }, (_, value: unknown) => value ?? undefined);
}

export const PERIODS = ['hourly', 'daily', 'weekly', 'monthly', 'yearly'] as const;

export type Period = (typeof PERIODS)[number];

/** As in restic: a version stays if any `keep` rule wants it. `maxSize` then removes more, oldest first. */
export interface Rules extends Partial<Record<Period | 'last', number>> {
  /** Keep every state that the branch had within this many milliseconds before its newest version. */
  readonly within?: number;
  readonly maxSize?: number;
  /**
   * Set instead of `maxSize` if the size was typed without a unit and is too small to be intended. It has its
   * own field so that no release of flexfs removes versions because of it.
   */
  readonly doubtedSize?: number;
}
