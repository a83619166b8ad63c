// Bundles the page of flexfs web into dist/page, with the licences of the packages in it.
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const project = fileURLToPath(new URL('..', import.meta.url));

const { metafile } = await build({
  absWorkingDir: project,
  entryPoints: ['page.tsx', 'audit-worker.ts', 'page.css', 'index.html', 'icon.svg'].map(
    (file) => `src/page/${file}`,
  ),
  outdir: 'dist/page',
  loader: { '.html': 'copy', '.svg': 'copy' },
  bundle: true,
  minify: true,
  metafile: true,
  target: 'es2022',
  logLevel: 'warning',
});

const packages = new Set(
  Object.keys(metafile.inputs).flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []),
);
const licences = [...packages].sort().map((folder) => {
  const file = readdirSync(project + folder).find((name) => /^licen[cs]e/i.test(name));
  return `${folder.replace(/^.*node_modules\//, '')}\n\n${readFileSync(`${project}${folder}/${file}`, 'utf8')}`;
});
writeFileSync(`${project}dist/page/licences.txt`, licences.join('\n\n'));
