// Markdown tables and SVG plots.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './lab.js';

const COLOURS = ['#0b6bcb', '#7fb3e6', '#d9730d', '#5f9e6e', '#888888', '#a05fb4'];

/** Three significant digits. */
export const number = (value) =>
  Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 });
export const ms = (value) =>
  value >= 1000
    ? `${number(value / 1000)} s`
    : value < 1
      ? `${number(value * 1000)} µs`
      : `${number(value)} ms`;
export const kb = (bytes) => `${number(bytes / 1000)} KB`;
export const mib = (bytes) => `${number(bytes / 2 ** 20)} MiB`;
export const times = (ratio) => `${ratio.toFixed(2)} ×`;
export const goal = (text, met) => `${text}: ${met ? 'met' : '**missed**'}`;

export function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** Groups of horizontal bars, each group on a scale of its own. Returns the Markdown that shows it. */
export function barPlot(name, title, groups) {
  const parts = [`<text x="10" y="20" font-weight="bold">${title}</text>`];
  const names = [...new Set(groups.flatMap(({ bars }) => bars.map(({ name }) => name)))];
  let y = 30;
  for (const { label, bars } of groups) {
    const longest = Math.max(...bars.map(({ value }) => value));
    parts.push(`<text x="10" y="${(y += 20)}">${label}</text>`);
    for (const { name, value, text } of bars) {
      const width = Math.max(1, Math.round((420 * value) / longest));
      y += 15;
      parts.push(
        `<text x="175" y="${y}" text-anchor="end" font-size="11">${name}</text>`,
        `<rect x="180" y="${y - 10}" width="${width}" height="12" fill="${COLOURS[names.indexOf(name) % COLOURS.length]}"/>`,
        `<text x="${185 + width}" y="${y}" font-size="11">${text}</text>`,
      );
    }
  }
  const frame = `<svg xmlns="http://www.w3.org/2000/svg" width="700" height="${y + 15}" font-family="sans-serif" font-size="13">`;
  const svg = [frame, '<rect width="100%" height="100%" fill="white"/>', ...parts, '</svg>\n'].join('\n');
  writeFileSync(join(PROJECT, `docs/plots/${name}.svg`), svg);
  return `![${title}](plots/${name}.svg)`;
}
