/** Lists of changed paths, and of the saves that changed them. */
import { Fragment, type ComponentChildren } from 'preact';
import type { Change, ChangeList, Item, ItemsRequest, Located, Part } from '../../web/api.js';
import { ask } from '../client.js';
import { showClock, showCount, showDay, visible } from '../format.js';
import { useDrive, useParts } from '../loading.js';
import { href, selectionFields } from '../route.js';
import { Empty, ListEnd, Name } from './basics.js';

export const KINDS = {
  added: 'Added',
  deleted: 'Deleted',
  modified: 'Changed',
  attributes: 'Attributes',
  renamed: 'Renamed',
};

function linkOf({ kind, path, from, type }: Change, { before, version, selection }: Item): string {
  if (type === 'folder' || before === undefined)
    return href('files', { path, version: kind === 'deleted' ? before : version });
  return href('compare', {
    path,
    from,
    older: before,
    newer: version,
    run: 'run' in selection ? selection.run : undefined,
  });
}

interface ChangesProps {
  readonly list: ChangeList;
  /** Gives the address that a path links to, if any. */
  readonly linkTo?: (change: Change) => string | undefined;
  /** Gives a control for the start of a row. */
  readonly control?: (change: Change) => ComponentChildren;
}

export function ItemChanges({ item }: { item: Item }) {
  return <Changes list={item} linkTo={(change) => linkOf(change, item)} />;
}

export function Changes({ list: { changes, more }, linkTo, control }: ChangesProps) {
  return (
    <ul class="changes">
      {changes.map((change) => {
        const name = <Name text={(change.path || '.') + (change.type === 'folder' ? '/' : '')} />;
        const link = linkTo?.(change);
        return (
          <li key={change.path}>
            {control?.(change)}
            <span class={`kind ${change.kind}`}>{KINDS[change.kind]}</span>
            <span>
              {change.from !== undefined && (
                <>
                  <Name text={change.from} /> →{' '}
                </>
              )}
              {link ? <a href={link}>{name}</a> : name}
              {change.folded && <span class="soft"> {showCount(change.folded, 'change')}</span>}
            </span>
          </li>
        );
      })}
      {more !== 0 && <li class="soft">and {more.toLocaleString()} more</li>}
    </ul>
  );
}

export function titleOf({ command, program, note }: Item): string {
  return visible(command === undefined ? (note ?? (program || 'A program')) : `$ ${command}`);
}

export function UndoButton({ item, isMain }: { item: Item; isMain?: boolean }) {
  const { propose, readOnly } = useDrive();
  const { first, version, selection, path, command } = item;
  const versions =
    first.version === version ? `version ${version}` : `versions ${first.version} to ${version}`;
  const title = `Undo ${'run' in selection ? `the run of ${visible(command ?? '')}` : versions}`;
  return readOnly || item.before === undefined ? null : (
    <button
      class={isMain ? 'main' : 'quiet'}
      aria-label={title}
      onClick={() => propose(title, { undo: selection, under: path })}
    >
      Undo
    </button>
  );
}

export function MergeButton(props: {
  fork: string;
  paths: readonly string[];
  label: string;
  isMain?: boolean;
}) {
  const { propose, readOnly } = useDrive();
  const { fork, paths, label, isMain } = props;
  const title = `Merge ${paths.includes('') ? '' : 'a part of '}the fork ${visible(fork)}`;
  return readOnly ? null : (
    <button
      class={isMain ? 'main' : ''}
      disabled={paths.length === 0}
      title={title}
      onClick={() => propose(title, { merge: fork, paths })}
    >
      {label}
    </button>
  );
}

/** A burst that other programs interrupted can reach into the next part of a list, where its remainder comes again. */
function withoutRepeats(items: readonly Item[]): Item[] {
  const interrupted: Item[] = [];
  const covers = (whole: Item, { version, first, selection }: Item) =>
    'run' in whole.selection
      ? 'run' in selection && first.version === whole.first.version
      : whole.selection.spans.some(([from, to]) => from <= version && version <= to);
  return items.filter(
    (item) => !interrupted.some((whole) => covers(whole, item)) && (!item.folded || interrupted.push(item)),
  );
}

export function useItems(request: ItemsRequest) {
  const { root, branch } = useDrive();
  const load = (cursor: Located | undefined, signal: AbortSignal) =>
    ask('items', { ...request, cursor }, signal);
  const parts = useParts<Item, Located, Part<Item, Located>>(request, load, root + branch);
  return { ...parts, rows: withoutRepeats(parts.rows) };
}

function ItemRow({ item }: { item: Item }) {
  const { version, time, folded, selection, tags, path } = item;
  return (
    <li class={folded ? 'item folded' : 'item'}>
      <time>{showClock(time)}</time>
      <div class="body">
        <div class="line">
          <a class="title" href={href('change', { ...selectionFields(selection), path })}>
            <bdi>{titleOf(item)}</bdi>
          </a>
          <span class="soft">
            {folded ? `${showCount(folded, 'version')}, up to ${version}` : `version ${version}`}
          </span>
          {tags.map((tag) => (
            <span class="tag" key={tag}>
              <Name text={tag} />
            </span>
          ))}
        </div>
        <ItemChanges item={item} />
      </div>
      <div class="actions">
        <a
          class="button quiet"
          href={href('files', { path, version })}
          aria-label={`Browse version ${version}`}
        >
          Browse
        </a>
        <UndoButton item={item} />
      </div>
    </li>
  );
}

export function Items({ request }: { request: ItemsRequest }) {
  const items = useItems(request);
  const days: { day: string; rows: Item[] }[] = [];
  for (const item of items.rows) {
    if (days.at(-1)?.day !== showDay(item.time)) days.push({ day: showDay(item.time), rows: [] });
    days[days.length - 1].rows.push(item);
  }
  return (
    <>
      {days.map(({ day, rows }, index) => (
        <Fragment key={`${day} ${days.length - index}`}>
          <h2 class="day">{day}</h2>
          <ol class="card items">
            {rows.map((item) => (
              <ItemRow item={item} key={item.first.version} />
            ))}
          </ol>
        </Fragment>
      ))}
      {items.value && !items.more && days.length === 0 && (
        <Empty title="No saves to show in this period">
          Zoom out to see more. The chart also counts other branches, and editors' own files.
        </Empty>
      )}
      <ListEnd of={items} label="Show earlier saves" />
    </>
  );
}
