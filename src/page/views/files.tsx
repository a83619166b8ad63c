/** The tree at any moment. */
import type { Sight } from '../../web/api.js';
import { localInput, showMoment, showSize } from '../format.js';
import { useDrive, useQuery } from '../loading.js';
import { Await, DownloadButton, Empty, Notice, RestoreButton, Trail } from '../parts/basics.js';
import { go, href, numberIn, type Fields } from '../route.js';
import { Content, FileHistory } from './file.js';
import { Folder } from './folder.js';

function MomentBar({ path, sight, isPast }: { path: string; sight: Sight; isPast: boolean }) {
  const step = (label: string, version: number | undefined) => (
    <button disabled={version === undefined} onClick={() => go('files', { path, version })}>
      {label}
    </button>
  );
  const jump = (event: Event) => {
    event.preventDefault();
    const time = Date.parse(new FormData(event.target as HTMLFormElement).get('time') as string);
    if (time >= 0) go('files', { path, time: time + 999 });
  };
  return (
    <div class={isPast ? 'moment past' : 'moment'}>
      <span>
        <strong>{isPast ? `As on ${showMoment(sight.time)}` : 'As it is now'}</strong> · version{' '}
        {sight.version}
      </span>
      <div class="actions">
        {step('← Earlier', sight.earlier)}
        {step('Later →', sight.later)}
        <form class="actions" onSubmit={jump}>
          <input
            key={isPast && sight.version}
            type="datetime-local"
            name="time"
            step="1"
            required
            aria-label="Moment to show"
            defaultValue={localInput(sight.time)}
          />
          <button>Go</button>
        </form>
        {isPast && (
          <a class="button" href={href('files', { path })}>
            Now
          </a>
        )}
      </div>
    </div>
  );
}

function Absent({ path, sight: { lastVersion } }: { path: string; sight: Sight }) {
  if (!lastVersion)
    return <Empty title="This did not exist at that moment">No earlier version has it either.</Empty>;
  return (
    <Empty title="This had been deleted or moved by then">
      You can still see it as on{' '}
      <a href={href('files', { path, version: lastVersion.version })}>{showMoment(lastVersion.time)}</a>.{' '}
      <RestoreButton of={{ path, version: lastVersion.version }} isMain />
    </Empty>
  );
}

export function Files({ fields }: { fields: Fields }) {
  const { newest } = useDrive();
  const [path, version, time] = [fields.path ?? '', numberIn(fields.version), numberIn(fields.time)];
  const loaded = useQuery('sight', { path, version, time });
  const found = loaded.value;
  const pinned = version ?? (time === undefined ? undefined : found?.version);
  const isPast = pinned !== undefined && pinned !== newest.version;
  const type = found?.entry?.type;
  return (
    <>
      <header class="heading">
        <Trail
          path={path}
          top="All files"
          linkTo={(folder) => href('files', { path: folder, version, time })}
        />
        {found?.entry && (
          <div class="actions">
            {type === 'file' && <span class="soft">{showSize(found.entry.size)}</span>}
            {(type === 'file' || type === 'folder') && (
              <DownloadButton
                of={{ path, version: found.version }}
                label={type === 'folder' ? 'Download as tar' : undefined}
              />
            )}
            {isPast && <RestoreButton of={{ path, version: found.version }} isMain />}
          </div>
        )}
      </header>
      <Await of={loaded}>
        {(sight) => {
          const at = { path, version: sight.version };
          return (
            <>
              <MomentBar path={path} sight={sight} isPast={isPast} />
              {sight.entry && sight.isGone && (
                <Notice tone="note">This has since been deleted or moved.</Notice>
              )}
              {type === 'folder' ? (
                <Folder key={path} at={at} pinned={pinned} />
              ) : (
                <div class="columns">
                  <section class="card">
                    {sight.preview ? (
                      <Content at={at} preview={sight.preview} />
                    ) : (
                      <Absent path={path} sight={sight} />
                    )}
                  </section>
                  <FileHistory at={at} />
                </div>
              )}
            </>
          );
        }}
      </Await>
    </>
  );
}
