/** Searches every version, by name or by content. */
import { useState } from 'preact/hooks';
import type { Match } from '../../web/api.js';
import { showCount, visible } from '../format.js';
import { useTask } from '../loading.js';
import { Busy, Empty, Icon, Name, Notice, Problem, RestoreButton } from '../parts/basics.js';
import { go, href, type Fields } from '../route.js';

function Highlighted({ text, wanted }: { text: string; wanted: string }) {
  const parts = text.split(new RegExp(`(${wanted.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')})`, 'i'));
  return <>{parts.map((part, index) => (index % 2 ? <mark>{visible(part)}</mark> : visible(part)))}</>;
}

function Hit({ match, wanted }: { match: Match; wanted: string }) {
  const { path, first, version, isFolder, isDeleted, line, text } = match;
  return (
    <li class="item">
      <div class="body">
        <div class="line">
          <a class="title" href={href('files', { path, version })}>
            <Icon name={isFolder ? 'folder' : 'file'} />
            <Name text={path} />
          </a>
          {isDeleted && <span class="kind deleted">Deleted</span>}
          <span class="soft">
            {line && `line ${line} · `}
            {first === version ? `version ${version}` : `versions ${first} to ${version}`}
          </span>
        </div>
        {text !== undefined && (
          <code class="excerpt">
            <Highlighted text={text.trim()} wanted={wanted} />
          </code>
        )}
      </div>
      {isDeleted && !isFolder && <RestoreButton of={match} />}
    </li>
  );
}

function Results({ text, inContent }: { text: string; inContent: boolean }) {
  const { value, early, error, share } = useTask('search', { text, inContent });
  const { rows = [], total = 0, isDamaged } = value ?? early ?? {};
  if (error) return <Problem error={error} />;
  return (
    <>
      {!value && (
        <Busy label={early ? 'These are recent. Searching older versions' : 'Searching'} share={share} />
      )}
      {isDamaged && (
        <Notice tone="bad">Damage kept a part of history from being searched. flexfs verify lists it.</Notice>
      )}
      {value && total === 0 && (
        <Empty title="Nothing found">No version has that {inContent ? 'text in a file' : 'in a name'}.</Empty>
      )}
      {rows.length > 0 && (
        <>
          <h2 class="day">
            {total > rows.length
              ? `The newest ${rows.length} of ${showCount(total, 'result')}`
              : showCount(total, 'result')}
          </h2>
          <ol class="card items">
            {rows.map((match, index) => (
              <Hit key={index} match={match} wanted={text} />
            ))}
          </ol>
        </>
      )}
    </>
  );
}

export function Search({ fields: { text = '', in: where = 'names' } }: { fields: Fields }) {
  const [submissions, setSubmissions] = useState(0);
  const submit = (event: Event) => {
    event.preventDefault();
    const before = location.hash;
    go('search', Object.fromEntries(new FormData(event.currentTarget as HTMLFormElement)) as Fields);
    if (location.hash === before) setSubmissions(submissions + 1);
  };
  return (
    <>
      <header class="heading">
        <h1>Search</h1>
      </header>
      <form class="card padded search" role="search" onSubmit={submit}>
        <input
          key={text}
          id="search"
          type="search"
          name="text"
          aria-label="Search for"
          placeholder="Search every version"
          required
          maxLength={1000}
          defaultValue={text}
        />
        <div class="actions" role="radiogroup" aria-label="Search in" key={where}>
          {Object.entries({ names: 'Names', contents: 'Contents' }).map(([value, label]) => (
            <label key={value}>
              <input type="radio" name="in" value={value} defaultChecked={where === value} /> {label}
            </label>
          ))}
        </div>
        <button class="main">Search</button>
      </form>
      {text === '' ? (
        <Empty title="Find anything that you have ever saved">
          Deleted files are searched too. A name can be a pattern, such as *.odt.
        </Empty>
      ) : (
        <Results key={submissions} text={text} inContent={where === 'contents'} />
      )}
    </>
  );
}
