/** The queries about the volume as a whole. */
import { constants } from 'node:fs';
import { dirname } from 'node:path';
import { toHex } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import type { Reading } from '../../operations/client/read.js';
import type { VolumeLocation } from '../../operations/frontend.js';
import { readLastAudit } from '../../trust/health.js';
import { storeBytesOf } from '../../upkeep/sizes.js';
import { isAccessible } from '../../util/system.js';
import { settingsOf } from '../../volume/settings.js';
import { ownerKeyOf } from '../../volume/signing.js';
import type { Health, State } from '../api.js';
import { stamped } from '../shapes.js';
import { alarmsOf } from '../../operations/client/alarms.js';
import { remotesOf, syncFactsOf } from '../../operations/client/remote-state.js';
import { epochOf } from '../../format/head.js';

export function whyReadOnly(
  { volume, daemon, access }: Reading,
  { url }: VolumeLocation,
): string | undefined {
  if (volume.kind.isFedByPushes) return 'A Git volume changes only by git push';
  if (daemon) return daemon.readOnly ? 'The drive is mounted read-only' : undefined;
  if (url ?? access) return ownerKeyOf(volume) ? undefined : "The owner's key is not on this machine";
  const isWritable = [volume.path, dirname(volume.path)].every((path) => isAccessible(path, constants.W_OK));
  return isWritable ? undefined : 'The store cannot be written';
}

export function stateOf(reading: Reading, location: VolumeLocation): State {
  const { volume, daemon } = reading;
  const { versions, head } = volume;
  return {
    place: daemon?.directory ?? location.url ?? volume.path,
    branch: decodeName(volume.branch),
    root: toHex(head.layer2.hash),
    sequence: head.sequence,
    removals: epochOf(head),
    oldest: stamped(versions.atRank(0)),
    newest: stamped(volume.tip),
    versions: versions.count,
    readOnly: whyReadOnly(reading, location),
  };
}

export function healthOf(reading: Reading, { url }: VolumeLocation): Health {
  const { volume, anchor, access } = reading;
  const last = readLastAudit(url ?? access?.url ?? volume.path, toHex(volume.head.volumeId));
  return {
    root: toHex(volume.head.layer2.hash),
    isAnchored: anchor !== undefined,
    isRemote: url !== undefined,
    storeBytes: url ? undefined : storeBytesOf(volume),
    hasLoss: settingsOf(volume).lost !== undefined,
    lastAudit: last && { ok: last.ok, time: Date.parse(last.time) },
    replicas: url ? [] : remotesOf(reading),
    alarms: url
      ? []
      : alarmsOf(reading, undefined).flatMap(({ kind, message }) => (kind === 'sync' ? message : [])),
    ...syncFactsOf(reading),
  };
}
