/** What uses the space, as a treemap: each entry of a folder is a tile whose area is its size. */
import { hierarchy, treemap } from 'd3-hierarchy';
import type { Usage } from '../../web/api.js';
import { baseName, showSize, visible } from '../format.js';
import { useTask } from '../loading.js';
import { Busy, Empty, Icon, Name, Problem, Trail } from '../parts/basics.js';
import { href, type Fields } from '../route.js';

const [WIDTH, HEIGHT] = [1000, 380];

const sizeOf = ({ liveBytes, historyBytes }: Pick<Usage, 'liveBytes' | 'historyBytes'>) =>
  liveBytes + historyBytes;
const linkOf = ({ path, isFolder }: Usage) => href(isFolder ? 'space' : 'files', { path });

function Treemap({ of }: { of: Usage }) {
  const rest = (field: 'liveBytes' | 'historyBytes') =>
    of.children.reduce((left, child) => left - child[field], of[field]);
  const others = { ...of, liveBytes: rest('liveBytes'), historyBytes: rest('historyBytes') };
  const tiles = [...of.children, others].filter((each) => sizeOf(each) > sizeOf(of) / 2000);
  const root = hierarchy(of, (each) => (each === of ? tiles : undefined)).sum((each) =>
    each === of ? 0 : sizeOf(each),
  );
  const percent = (part: number, whole: number) => `${(100 * part) / whole}%`;
  // The table below has the same figures and links, for the keyboard and for screen readers.
  return (
    <div class="treemap" aria-hidden="true">
      {treemap<Usage>()
        .size([WIDTH, HEIGHT])(root)
        .leaves()
        .map(({ data, x0, x1, y0, y1 }) => {
          const name = data === others ? 'The rest' : visible(baseName(data.path));
          const style = {
            left: percent(x0, WIDTH),
            top: percent(y0, HEIGHT),
            width: percent(x1 - x0, WIDTH),
            height: percent(y1 - y0, HEIGHT),
          };
          return (
            <a
              key={data.path}
              href={linkOf(data)}
              tabIndex={-1}
              style={style}
              title={`${name}: ${showSize(data.liveBytes)} now, ${showSize(data.historyBytes)} of history`}
            >
              <span class="share" style={{ height: percent(data.historyBytes, sizeOf(data)) }} />
              <span class="label">
                <strong>{name}</strong> {showSize(sizeOf(data))}
              </span>
            </a>
          );
        })}
    </div>
  );
}

function Breakdown({ of }: { of: Usage }) {
  if (sizeOf(of) === 0 || of.children.length === 0) return <Empty title="Nothing in here uses space" />;
  return (
    <>
      <section class="card padded">
        <Treemap of={of} />
        <div class="toolbar">
          <div class="actions">
            <span class="key">Present files, {showSize(of.liveBytes)}</span>
            <span class="key past">History, about {showSize(of.historyBytes)}</span>
          </div>
          <span class="soft">Present files are counted before compression.</span>
        </div>
      </section>
      <h2 class="day">The largest entries</h2>
      <section class="card">
        <table class="entries">
          <thead>
            <tr>
              <th>Name</th>
              <th class="number">Now</th>
              <th class="number">History</th>
              <th class="number optional">Versions</th>
            </tr>
          </thead>
          <tbody>
            {of.children.map((child) => (
              <tr key={child.path}>
                <td>
                  <a href={linkOf(child)}>
                    <Icon name={child.isFolder ? 'folder' : 'file'} />
                    <Name text={baseName(child.path)} />
                  </a>
                </td>
                <td class="number">{showSize(child.liveBytes)}</td>
                <td class="number">{showSize(child.historyBytes)}</td>
                <td class="number optional">{child.versions.toLocaleString()}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </section>
    </>
  );
}

function within(usage: Usage, path: string): Usage | undefined {
  if (usage.path === path) return usage.children.length > 0 ? usage : undefined;
  const child = usage.children.find((each) => `${path}/`.startsWith(`${each.path}/`));
  return child && within(child, path);
}

/** One measurement serves all the large folders under `top`. A small one is measured by itself. */
function Measured({ top, path }: { top: string; path: string }) {
  const { value, early, error, share } = useTask('usage', { path: top });
  if (error) return <Problem error={error} />;
  const known = value ?? early;
  const found = known && (top === path ? known : within(known, path));
  if (value && !found) return <Measured top={path} path={path} />;
  return (
    <>
      {!value && (
        <Busy
          label={
            found ? 'So far this counts only recent history. Reading the rest' : 'Reading all of history'
          }
          share={share}
        />
      )}
      {found && <Breakdown of={found} />}
    </>
  );
}

export function Space({ fields: { path = '' } }: { fields: Fields }) {
  return (
    <>
      <header class="heading">
        <Trail path={path} top="Space" linkTo={(folder) => href('space', { path: folder })} />
      </header>
      <Measured top="" path={path} />
    </>
  );
}
