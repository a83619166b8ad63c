/** The forks, and what each has not merged. */
import { useState } from 'preact/hooks';
import type { Change, Fork } from '../../web/api.js';
import { showMoment, visible } from '../format.js';
import { useDrive, useQuery } from '../loading.js';
import { Await, Empty, Name, Trail } from '../parts/basics.js';
import { Changes, MergeButton } from '../parts/changes.js';
import { href, type Fields } from '../route.js';

function linkOf(fork: string, { path, from, type, folded }: Change): string | undefined {
  if (folded) return href('fork', { fork, path });
  return type === 'folder' ? undefined : href('fork-file', { fork, path, from });
}

const hasChanges = ({ changes, more }: Fork) => changes.length > 0 || more !== 0;

function Facts({ of: { place, time } }: { of: Fork }) {
  return (
    <span class="soft">
      {place === undefined ? 'not mounted' : <Name text={place} />} · {showMoment(time)}
    </span>
  );
}

function ForkRow({ fork }: { fork: Fork }) {
  return (
    <li class="item fork">
      <div class="body">
        <div class="line">
          <a class="title" href={href('fork', { fork: fork.name })}>
            <Name text={fork.name} />
          </a>
          <Facts of={fork} />
        </div>
        <Changes list={fork} linkTo={(change) => linkOf(fork.name, change)} />
        {!hasChanges(fork) && <p class="soft">Nothing to merge</p>}
      </div>
      {hasChanges(fork) && <MergeButton fork={fork.name} paths={['']} label="Merge all" />}
    </li>
  );
}

export function Forks() {
  return (
    <>
      <header class="heading">
        <h1>Forks</h1>
      </header>
      <Await of={useQuery('forks', {}, { ofForks: true })}>
        {(forks) =>
          forks.length === 0 ? (
            <Empty title="There are no forks to merge here">
              <code>flexfs fork NAME</code> makes a copy of the drive, to work in and merge later.
            </Empty>
          ) : (
            <ol class="card items">
              {forks.map((fork) => (
                <ForkRow fork={fork} key={fork.name} />
              ))}
            </ol>
          )
        }
      </Await>
    </>
  );
}

function Chooser({ fork, path }: { fork: Fork; path: string }) {
  const { readOnly } = useDrive();
  const [chosen, setChosen] = useState<readonly string[]>([]);
  const paths = fork.changes
    .filter((change) => chosen.includes(change.path))
    .flatMap((change) => [change.from ?? [], change.path].flat());
  const toggle = (each: string) =>
    setChosen((old) => (old.includes(each) ? old.filter((other) => other !== each) : [...old, each]));
  const box = (change: Change) => (
    <input
      type="checkbox"
      aria-label={`Choose ${visible(change.path || '.')}`}
      checked={chosen.includes(change.path)}
      onChange={() => toggle(change.path)}
    />
  );
  return (
    <>
      <header class="heading">
        <div>
          <Trail
            path={path}
            top={visible(fork.name)}
            linkTo={(folder) => href('fork', { fork: fork.name, path: folder })}
          />
          <Facts of={fork} />
        </div>
        {hasChanges(fork) && (
          <div class="actions">
            <MergeButton fork={fork.name} paths={paths} label="Merge the chosen" />
            <MergeButton
              fork={fork.name}
              paths={[path]}
              label={path ? 'Merge this folder' : 'Merge all'}
              isMain
            />
          </div>
        )}
      </header>
      {hasChanges(fork) ? (
        <section class="card padded">
          <Changes
            list={fork}
            linkTo={(change) => linkOf(fork.name, change)}
            control={readOnly ? undefined : box}
          />
        </section>
      ) : (
        <Empty title="Nothing is left to merge" />
      )}
    </>
  );
}

export function ForkPage({ fields: { fork = '', path = '' } }: { fields: Fields }) {
  const { edited } = useDrive();
  return (
    <Await of={useQuery('fork', { name: fork, path }, { ofForks: true })}>
      {(found) => <Chooser fork={found} path={path} key={edited} />}
    </Await>
  );
}
