/** A file at one moment, beside its own history. */
import type { Located, Preview } from '../../web/api.js';
import { showMoment, showSize, visible } from '../format.js';
import { Empty, ListEnd, Name, Notice } from '../parts/basics.js';
import { KINDS, useItems } from '../parts/changes.js';
import { Picture } from '../parts/picture.js';
import { href } from '../route.js';

export function Content({ at, preview }: { at: Located; preview: Preview }) {
  if (preview.kind === 'picture') return <Picture of={at} mime={preview.mime} />;
  if (preview.kind === 'summary') return <Empty title="No preview">{preview.why}</Empty>;
  if (preview.kind === 'link')
    return (
      <Empty title="A symbolic link">
        It points to <Name text={preview.target} />
      </Empty>
    );
  return (
    <>
      {preview.isCut && (
        <Notice tone="note">This file is long, so only a part is shown. Download it to see all.</Notice>
      )}
      <table class="code" aria-label="Content">
        <tbody>
          {preview.lines.map((line, index) => (
            <tr key={index}>
              <td class="line-number">{index + 1}</td>
              <td>{visible(line)}</td>
            </tr>
          ))}
        </tbody>
      </table>
    </>
  );
}

export function FileHistory({ at }: { at: Located }) {
  const items = useItems({ path: at.path });
  const shown = items.rows.find(({ version }) => version <= at.version);
  return (
    <section class="card history" aria-labelledby="history">
      <h2 id="history">History of this file</h2>
      <ol>
        {items.rows.map((item) => {
          const { version, time, path, before, program, note } = item;
          const { kind, from, size } = item.changes.at(0) ?? { kind: 'attributes', size: 0 };
          const isShown = item === shown;
          return (
            <li key={version} class={isShown ? 'shown' : ''}>
              <a href={href('files', { path, version })} aria-current={isShown}>
                {showMoment(time)}
              </a>
              <div class="soft">
                <span class={`kind ${kind}`}>{KINDS[kind]}</span> <Name text={note ?? program} /> ·{' '}
                {showSize(size)}
              </div>
              <div class="links">
                {before !== undefined && (
                  <a href={href('compare', { path, from, older: before, newer: version })}>What changed</a>
                )}
                {shown && !isShown && (
                  <a
                    href={href(
                      'compare',
                      version < shown.version
                        ? { path: at.path, from: path, older: version, newer: shown.version }
                        : { path, from: at.path, older: shown.version, newer: version },
                    )}
                  >
                    Compare with the one shown
                  </a>
                )}
              </div>
            </li>
          );
        })}
      </ol>
      <ListEnd of={items} label="Show earlier saves" />
    </section>
  );
}
