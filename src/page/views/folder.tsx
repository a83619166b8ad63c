/** A folder at one moment: what it holds, and what it has lost. */
import { useState } from 'preact/hooks';
import type { Entry, Located, Part, Queries } from '../../web/api.js';
import { ask } from '../client.js';
import { joinPath, showCount, showMoment, showSize } from '../format.js';
import { useDrive, useParts } from '../loading.js';
import { Empty, Icon, ListEnd, Name, RestoreButton } from '../parts/basics.js';
import { href } from '../route.js';

type Listing = ReturnType<Queries['entries']>;
type Place = [number, number];

/** `pinned` is the version that links keep. Without it they follow the newest. */
function Rows({
  folder,
  rows,
  pinned,
  when,
}: {
  folder: string;
  rows: readonly Entry[];
  pinned?: number;
  when: string;
}) {
  return (
    <table class="entries">
      <thead>
        <tr>
          <th>Name</th>
          <th class="number">Size</th>
          <th class="when">{when}</th>
          {rows[0].gone && <th class="action">Get back</th>}
        </tr>
      </thead>
      <tbody>
        {rows.map(({ name, type, size, modified, gone }) => {
          const path = joinPath(folder, name);
          return (
            <tr key={name}>
              <td>
                <a href={href('files', { path, version: gone?.lastVersion ?? pinned })}>
                  <Icon name={type} />
                  <Name text={name} />
                </a>
              </td>
              <td class="number soft">{type === 'file' && showSize(size)}</td>
              <td class="when soft">{showMoment(gone?.time ?? modified)}</td>
              {gone && (
                <td class="action">
                  <RestoreButton of={{ path, version: gone.lastVersion }} />
                </td>
              )}
            </tr>
          );
        })}
      </tbody>
    </table>
  );
}

export function Folder({ at: { path, version }, pinned }: { at: Located; pinned?: number }) {
  const [filter, setFilter] = useState('');
  const [request, key] = [{ path, version, filter }, [path, pinned, filter, version >= useDrive().edited]];
  const entries = useParts<Entry, number, Listing>(
    key,
    (cursor, signal) => ask('entries', { ...request, cursor }, signal),
    version,
  );
  const deleted = useParts<Entry, Place, Part<Entry, Place>>(
    key,
    (cursor, signal) => ask('deleted', { ...request, cursor }, signal),
    version,
  );
  // A name that has left more than once comes once for each time.
  const names = new Set<string>();
  const gone = deleted.rows.filter(({ name }) => !names.has(name) && names.add(name));
  const { count, isSorted } = entries.value ?? {};
  return (
    <>
      <section class="card">
        <div class="toolbar padded">
          <input
            type="search"
            aria-label="Filter by name"
            placeholder="Filter by name"
            value={filter}
            onInput={({ currentTarget }) => setFilter(currentTarget.value)}
          />
          <span class="soft">
            {count !== undefined && `${showCount(count, 'item')}${isSorted ? '' : ', too many to sort'}`}
          </span>
        </div>
        {entries.rows.length > 0 && (
          <Rows folder={path} rows={entries.rows} pinned={pinned} when="Modified" />
        )}
        {entries.value && !entries.more && entries.rows.length === 0 && (
          <Empty title={filter ? 'No name matches' : 'This folder is empty'} />
        )}
        <ListEnd of={entries} label="Show more" />
      </section>
      {(gone.length > 0 || deleted.more || deleted.error !== undefined) && (
        <section aria-labelledby="deleted">
          <h2 class="day" id="deleted">
            Deleted or moved away
          </h2>
          <div class="card gone">
            {gone.length > 0 && <Rows folder={path} rows={gone} when="Gone since" />}
            <ListEnd of={deleted} label="Look further back" />
          </div>
        </section>
      )}
    </>
  );
}
