// Looks for bytes in all the files of a store, and in the rows that are stored compressed.
import { readFileSync, readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { Zstd } from '../../dist/blocks/zstd.js';
import { Reader } from '../../dist/encoding/reader.js';
import { decodeBundle } from '../../dist/store/tables/bundle.js';
import { withDatabase } from './sectors.js';

const BEFORE_CHANGES_BODY = 8 + 64;

function unpackedRows(store) {
  return withDatabase(store, (db) => {
    const rows = (table) => db.prepare(`SELECT data FROM ${table}`).pluck().all();
    const changes = rows('changes').map((data) => {
      const input = new Reader(data, BEFORE_CHANGES_BODY);
      const size = input.uint();
      return new Zstd().unpack(input.raw(input.remaining), size);
    });
    return {
      'second copies': Buffer.concat(
        rows('copies').flatMap((data) => [...decodeBundle(data).records.values()]),
      ),
      'change index': Buffer.concat(changes),
    };
  });
}

/** The names of the parts of a plain store that hold any of the needles. */
export function tracesIn(store, ...needles) {
  const names = readdirSync(dirname(store)).filter((name) => name.startsWith(basename(store)));
  const files = Object.fromEntries(names.map((name) => [name, readFileSync(join(dirname(store), name))]));
  return Object.entries({ ...files, ...unpackedRows(store) })
    .filter(([, bytes]) => needles.some((needle) => bytes.includes(needle)))
    .map(([name]) => name);
}

/** Parts of some data, one of which lies within any page that holds a kilobyte of it. */
export function samplesOf(data) {
  return Array.from({ length: Math.floor(data.length / 500) }, (_, index) =>
    data.subarray(500 * index, 500 * index + 16),
  );
}
