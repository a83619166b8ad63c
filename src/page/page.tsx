/** The frame of the page: it follows the drive, chooses the view, and holds the dialog and the messages. */
import { render, type ComponentType } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { Edit, State } from '../web/api.js';
import { RequestError, ask, keepToken } from './client.js';
import { baseName, visible } from './format.js';
import { DriveContext, type Loaded } from './loading.js';
import { Busy, Empty, Icon, Name, Notice, Problem } from './parts/basics.js';
import { EditDialog } from './parts/edit-dialog.js';
import { go, href, useRoute, type Fields } from './route.js';
import { Compare } from './views/compare.js';
import { Files } from './views/files.js';
import { ForkPage, Forks } from './views/forks.js';
import { Safety } from './views/safety.js';
import { Search } from './views/search.js';
import { Space } from './views/space.js';
import { ChangePage, Timeline } from './views/timeline.js';

const POLL_MS = 1000;
const THEME_KEY = 'flexfs theme';
const TABS = ['Timeline', 'Files', 'Forks', 'Search', 'Space', 'Safety'];

/** Each view, and the tab that it lies under. */
const VIEWS = new Map<string, [ComponentType<{ fields: Fields }>, string]>([
  ['timeline', [Timeline, 'Timeline']],
  ['change', [ChangePage, 'Timeline']],
  ['files', [Files, 'Files']],
  ['compare', [Compare, 'Files']],
  ['forks', [Forks, 'Forks']],
  ['fork', [ForkPage, 'Forks']],
  ['fork-file', [Compare, 'Forks']],
  ['search', [Search, 'Search']],
  ['space', [Space, 'Space']],
  ['safety', [Safety, 'Safety']],
]);

/** Asks for the state whenever the stamp has changed, and at once when `nudge` does. A hidden tab asks nothing. */
function useLiveState(nudge: unknown): Loaded<State> {
  const [loaded, setLoaded] = useState<Loaded<State>>({});
  useEffect(() => {
    const controller = new AbortController();
    const { signal } = controller;
    const follow = async () => {
      for (
        let known: string | undefined;
        !signal.aborted;
        await new Promise((wake) => setTimeout(wake, POLL_MS))
      ) {
        if (document.hidden && known !== undefined) continue;
        try {
          const stamp = await ask('stamp', {}, signal);
          const value = stamp === known ? undefined : await ask('state', {}, signal);
          known = stamp;
          setLoaded((old) => ({ value: value ?? old.value }));
        } catch (error) {
          known = undefined;
          if (!signal.aborted) setLoaded(({ value }) => ({ value, error }));
        }
      }
    };
    void follow();
    return () => controller.abort();
  }, [nudge]);
  return loaded;
}

function applyTheme(): void {
  document.documentElement.style.colorScheme = localStorage.getItem(THEME_KEY) ?? '';
}

/** Switching back follows the system again. */
function switchTheme(): void {
  if (localStorage.getItem(THEME_KEY)) localStorage.removeItem(THEME_KEY);
  else localStorage.setItem(THEME_KEY, matchMedia('(prefers-color-scheme: dark)').matches ? 'light' : 'dark');
  applyTheme();
}

function onKey(event: KeyboardEvent): void {
  const isTyping = (event.target as Element).closest('input:not([type=checkbox], [type=radio]), dialog');
  if (event.key !== '/' || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  if (!document.getElementById('search')) go('search');
  document.getElementById('search')?.focus();
}

function Page() {
  const { view, fields } = useRoute();
  const [proposal, setProposal] = useState<{ title: string; edit: Edit }>();
  const [message, setMessage] = useState<{ version: number } | { error: unknown }>();
  const [edited, setEdited] = useState(0);
  const { value: state, error } = useLiveState(edited);
  const main = useRef<HTMLElement>(null);
  const [View, tab] = VIEWS.get(view) ?? [() => <Empty title="There is no such page" />, 'flexfs'];
  useEffect(() => {
    document.title = `${visible(baseName(fields.path ?? '')) || tab} · flexfs`;
    if (view === 'search' && !fields.text) document.getElementById('search')?.focus();
    else if (document.activeElement === document.body) main.current?.focus({ preventScroll: true });
  }, [view, fields, !state]);
  useEffect(() => scrollTo(0, 0), [view, fields.path]);
  const propose = (title: string, edit: Edit) => setProposal({ title, edit });
  const takeBack = (version: number) =>
    propose(`Take back version ${version}`, { undo: { spans: [[version, version]] }, under: '' });
  const end = (version?: number) => {
    setProposal(undefined);
    if (version === undefined) return;
    setMessage({ version });
    setEdited(version);
  };
  // An edit counts once the state has it, since the views ask for the state's newest version.
  const epoch = state && `${state.branch} ${state.removals} ${Math.min(edited, state.newest.version)}`;
  const isLocked = error instanceof RequestError && error.status === 401;
  return (
    <DriveContext.Provider
      value={
        state && {
          ...state,
          epoch: epoch as string,
          edited,
          propose,
          report: (error) => setMessage({ error }),
        }
      }
    >
      <header class="top">
        <a class="brand" href={href('timeline')}>
          <img src="/icon.svg" alt="" />
          flexfs
        </a>
        <nav aria-label="Views">
          {TABS.map((name) => (
            <a key={name} href={href(name.toLowerCase())} aria-current={name === tab && 'page'}>
              {name}
            </a>
          ))}
        </nav>
        <span class="place soft">
          {state && <Name text={`${state.place}${state.branch === 'main' ? '' : ` (${state.branch})`}`} />}
        </span>
        <button
          class="quiet"
          aria-label="Switch between light and dark"
          title="Light or dark"
          onClick={switchTheme}
        >
          <Icon name="theme" />
        </button>
      </header>
      <main ref={main} tabIndex={-1}>
        {error !== undefined && !isLocked && <Problem error={error} />}
        {state?.readOnly && (
          <Notice tone="note">
            {state.readOnly}, so you can look and download, but not restore, undo or merge.
          </Notice>
        )}
        {isLocked ? (
          <Empty title="This page needs its token">
            Open the address that <code>flexfs web</code> has printed. It has a new token each time that it
            starts. Your bookmarks then work again.
          </Empty>
        ) : state ? (
          <View fields={fields} />
        ) : (
          error === undefined && <Busy />
        )}
      </main>
      {proposal && <EditDialog {...proposal} onEnd={end} />}
      {message && (
        <aside class="message" aria-label="Outcome">
          {'error' in message ? (
            <Problem error={message.error} />
          ) : (
            <Notice tone="good">
              Done, as version {message.version}.{' '}
              <button onClick={() => takeBack(message.version)}>Take back</button>
            </Notice>
          )}
          <button class="quiet" aria-label="Close" onClick={() => setMessage(undefined)}>
            ✕
          </button>
        </aside>
      )}
    </DriveContext.Provider>
  );
}

keepToken();
applyTheme();
addEventListener('keydown', onKey);
render(<Page />, document.getElementById('page') as HTMLElement);
