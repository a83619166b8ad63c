// Fails if the parts of a folder of src import each other in a circle. A part is a file, or a subfolder with all that it holds.
import { cruise } from 'dependency-cruiser';

const { output } = await cruise(['src'], { includeOnly: '^src/', tsPreCompilationDeps: true });

/** For each part, the parts beside it that it imports, each with one import as an example. */
const uses = new Map();
for (const { source, dependencies } of output.modules) {
  for (const { resolved } of dependencies) {
    const [from, to] = [source, resolved].map((path) => path.split('/'));
    const depth = 1 + from.findIndex((name, index) => name !== to[index]);
    const [part, other] = [from, to].map((names) => names.slice(0, depth).join('/'));
    uses.set(part, (uses.get(part) ?? new Map()).set(other, `${source} → ${resolved}`));
  }
}

const done = new Set();
function visit(part, trail) {
  const start = trail.findIndex((step) => step.part === part);
  if (start >= 0) {
    console.error(
      ['These imports form a circle:', ...trail.slice(start).map((step) => step.example)].join('\n  '),
    );
    process.exitCode = 1;
  } else if (!done.has(part)) {
    for (const [other, example] of uses.get(part) ?? []) visit(other, [...trail, { part, example }]);
    done.add(part);
  }
}
for (const part of uses.keys()) visit(part, []);
