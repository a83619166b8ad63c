import { printable } from '../../encoding/text.js';
import { showTime } from './units.js';

/** A table of tags or branches. */
export function labelLines(labels: readonly { name: string; version: number; time: string }[]): string[] {
  const widest = (texts: string[]) => texts.reduce((width, text) => Math.max(width, text.length), 0);
  const [names, versions] = [
    labels.map(({ name }) => printable(name)),
    labels.map(({ version }) => String(version)),
  ];
  const [nameWidth, versionWidth] = [widest(names), widest(versions)];
  return labels.map(
    ({ time }, i) =>
      `${names[i].padEnd(nameWidth)}  ${versions[i].padStart(versionWidth)}  ${showTime(Date.parse(time))}`,
  );
}
