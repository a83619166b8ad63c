// Makes dist/flexfs.1 from the definitions that also give --help.
import { readFileSync, writeFileSync } from 'node:fs';
import { GROUPS } from '../dist/cli/command-list.js';
import { withGlobalOptions } from '../dist/cli/global-options.js';

const { version } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));

const roff = (text) =>
  `\\&${text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll("'", '\\(aq').replaceAll('~', '\\(ti')}`;
const item = (term, text) => ['.TP', `\\fB${roff(term)}\\fR`, roff(text)];

/** Runs `build` on a stand-in for yargs, and returns an item for each argument, option and example that it declares. */
function itemsOf(build) {
  const items = [];
  const dashed = (name) => (name.length > 1 ? `--${name}` : `-${name}`);
  const calls = {
    positional: (name, { describe }) => items.push(...item(name.toUpperCase(), describe)),
    option(name, { alias = [], describe, type, choices, hidden }) {
      const value = choices?.join('|') ?? (type === 'boolean' ? '' : 'VALUE');
      if (!hidden)
        items.push(...item(`${[name, alias].flat().map(dashed).join(', ')} ${value}`.trim(), describe));
    },
    example: (examples) =>
      items.push(...examples.flatMap(([line, effect]) => item(line.replace('$0', '$ flexfs'), effect))),
  };
  const cli = new Proxy(
    {},
    {
      get:
        (_, name) =>
        (...given) => (calls[name]?.(...given), cli),
    },
  );
  build(cli);
  return items;
}

async function sectionOf(name) {
  const { command } = await import(`../dist/cli/commands/${name}.js`);
  let lines;
  const describe = ({ command: [usage], builder }) =>
    (lines = [`.SS "flexfs ${roff(usage)}"`, roff(`${command.summary}.`), ...itemsOf(builder)]);
  command.addTo({ command: describe }, true);
  return lines;
}

const lines = [
  `.TH FLEXFS 1 "" "flexfs ${version}"`,
  '.ad l',
  '.SH NAME',
  'flexfs \\- a drive that never forgets, and can prove it',
  '.SH SYNOPSIS',
  '\\fBflexfs\\fR COMMAND [OPTIONS]',
  '.SH DESCRIPTION',
  roff(
    'flexfs mounts a folder in which every close or fsync of a changed file makes a version. Old versions are folders under .versions.',
  ),
  '.SH "OPTIONS OF EVERY COMMAND"',
  ...itemsOf(withGlobalOptions),
];
for (const [title, names] of Object.entries(GROUPS))
  lines.push(`.SH "${title.toUpperCase()}"`, ...(await Promise.all(names.map(sectionOf))).flat());
lines.push(
  '.SH "EXIT STATUS"',
  ...[
    'Success',
    'Damage or tampering was found',
    'The command line is wrong',
    'It could not be done',
  ].flatMap((text, code) => item(String(code), text)),
  '.SH "SEE ALSO"',
  roff("The manual, in the package's docs folder."),
);
writeFileSync(new URL('../dist/flexfs.1', import.meta.url), `${lines.join('\n')}\n`);
