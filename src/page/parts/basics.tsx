/** The small pieces that every view uses. */
import type { ComponentChildren } from 'preact';
import type { EntryType, Located } from '../../web/api.js';
import { RequestError, download } from '../client.js';
import { baseName, sentence, visible } from '../format.js';
import { useDrive, type Loaded, type Parts } from '../loading.js';

const ICONS = {
  file: 'M6 3h8l5 5v13H6zM14 3v5h5',
  folder: 'M3 6h6l2 2h10v11H3z',
  link: 'M9 15l6-6M11 6l1-1a4 4 0 0 1 7 7l-1 1M13 18l-1 1a4 4 0 0 1-7-7l1-1',
  special: 'M5 5h14v14H5zM9 9h6v6H9z',
  theme: 'M20 14a8 8 0 1 1-10-10 7 7 0 0 0 10 10z',
  good: 'M5 13l4 4L19 7',
  bad: 'M12 4l9 16H3zM12 10v4M12 17v.1',
};

export function Icon({ name }: { name: EntryType | keyof typeof ICONS }) {
  return (
    <svg class={`icon ${name}`} viewBox="0 0 24 24" aria-hidden="true">
      <path d={ICONS[name]} />
    </svg>
  );
}

/** A name from the volume. `bdi` keeps right-to-left text from reordering its neighbours. */
export function Name({ text }: { text: string }) {
  return <bdi class="name">{visible(text)}</bdi>;
}

export function Empty({ title, children }: { title: string; children?: ComponentChildren }) {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children && <p>{children}</p>}
    </div>
  );
}

export function Notice({ tone, children }: { tone: 'good' | 'bad' | 'note'; children: ComponentChildren }) {
  return (
    <div class={`notice ${tone}`} role={tone === 'bad' ? 'alert' : 'status'}>
      {tone !== 'note' && <Icon name={tone} />}
      <div>{children}</div>
    </div>
  );
}

export function Problem({ error }: { error: unknown }) {
  return (
    <Notice tone="bad">
      {error instanceof RequestError && error.isDamage && <strong>The store is damaged. </strong>}
      {sentence(error instanceof Error ? error.message : String(error))}
    </Notice>
  );
}

export function Busy({ label = 'Loading', share }: { label?: string; share?: number }) {
  return (
    <label class="busy">
      {label}…<progress {...(share !== undefined && { value: share })} />
    </label>
  );
}

export function Await<Value>({
  of,
  children,
}: {
  of: Loaded<Value>;
  children: (value: Value) => ComponentChildren;
}) {
  if (of.value !== undefined) return <>{children(of.value)}</>;
  return of.error ? <Problem error={of.error} /> : <Busy />;
}

/** What stands at the end of a long list. */
export function ListEnd({ of, label }: { of: Parts<unknown, unknown>; label: string }) {
  if (of.error) return <Problem error={of.error} />;
  if (!of.value) return <Busy />;
  return of.more ? (
    <button class="more" onClick={of.more} aria-busy={of.isBusy}>
      {of.isBusy ? 'Looking for more…' : label}
    </button>
  ) : null;
}

/** A path as the view's heading, with a link to each folder above it. */
export function Trail({
  path,
  top,
  linkTo,
}: {
  path: string;
  top: string;
  linkTo: (path: string) => string;
}) {
  const names = path === '' ? [] : path.split('/');
  const above = names.map((_, count) => names.slice(0, count).join('/'));
  return (
    <div class="trail">
      {above.length > 0 && (
        <nav aria-label="Folders above">
          {above.map((folder) => (
            <span key={folder}>
              <a href={linkTo(folder)}>{folder === '' ? top : <Name text={baseName(folder)} />}</a>
            </span>
          ))}
        </nav>
      )}
      <h1>{path === '' ? top : <Name text={baseName(path)} />}</h1>
    </div>
  );
}

export function DownloadButton({ of, label = 'Download' }: { of: Located; label?: string }) {
  const { report } = useDrive();
  return (
    <button onClick={() => void download({ path: of.path, version: of.version }).catch(report)}>
      {label}
    </button>
  );
}

export function RestoreButton({
  of,
  label = 'Restore',
  isMain,
}: {
  of: Located;
  label?: string;
  isMain?: boolean;
}) {
  const { propose, readOnly } = useDrive();
  const { path, version } = of;
  const title = `Restore ${path === '' ? 'all files' : visible(baseName(path))} from version ${version}`;
  return readOnly ? null : (
    <button
      class={isMain ? 'main' : ''}
      title={title}
      onClick={() => propose(title, { restore: { path, version } })}
    >
      {label}
    </button>
  );
}
