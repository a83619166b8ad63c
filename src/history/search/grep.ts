/** Searches the text of every version, and reads each distinct content once. */
import type { Binary } from '../../encoding/bytes.js';
import type { VersionNumber } from '../../format/kinds.js';
import { unlessDamaged } from '../../util/errors.js';
import { keyOfContent, type Content } from '../../volume/index/path-changes.js';
import { isWithin, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { stepsOf, type StepOptions } from '../steps.js';
import type { Line, LineMatcher } from './line-matcher.js';
import { Screen } from './screen.js';

/** A matching line of a path, with its number in the newest version that has it. */
export interface Hit {
  readonly path: Path;
  readonly first: VersionNumber;
  last: VersionNumber;
  line: number;
  readonly text: string;
}

export interface GrepOptions extends StepOptions {
  readonly under: Path;
  /** Gives one hit for each path, which spans all its versions with a match. */
  readonly listsPaths: boolean;
  /** Receives each file that cannot be read, with the first version that has it. */
  readonly onDamagedFile: (path: Path, version: VersionNumber) => void;
}

const NONE: readonly Line[] = [];

/** The hits of one path. */
class Hits {
  readonly all: Hit[] = [];
  private readonly byText = new Map<string, Hit[]>();
  private present: Hit[] = [];

  constructor(private readonly path: Path) {}

  /** Says that the content which had the present hits was last in `version`. */
  end(version: VersionNumber): void {
    for (const hit of this.present) hit.last = version;
    this.present = [];
  }

  /** A text that is in several lines has a hit for each, and they are matched up in their order. */
  begin(lines: readonly Line[], version: VersionNumber, joinsAll: boolean): void {
    const seen = new Map<string, number>();
    for (const { line, text } of lines) {
      const key = joinsAll ? '' : text;
      const [hits, index] = [this.byText.get(key) ?? [], seen.get(key) ?? 0];
      if (index === hits.length) {
        hits.push({ path: this.path, first: version, last: version, line, text });
        this.byText.set(key, hits);
        this.all.push(hits[index]);
      }
      seen.set(key, index + 1);
      this.present.push(Object.assign(hits[index], { line, text }));
    }
  }
}

/** The hits, sorted by path, then by their first version, and then by line. */
export function grep(volume: Volume, matcher: LineMatcher, options: GrepOptions): Hit[] {
  const { files } = volume;
  const { under, listsPaths, onDamagedFile } = options;
  const most = listsPaths ? 1 : Infinity;
  const screen = new Screen(files.blocks, matcher);
  const known = new Map<Binary, readonly Line[]>();
  const read = ({ slice, list }: Content) =>
    slice
      ? screen.rulesOut(slice)
        ? NONE
        : matcher.linesOf([files.blocks.read(slice, 0, slice.length)], slice.length, most)
      : matcher.linesOf(files.stream(list), list.rank, most);
  const paths = new Map<Path, Hits>();
  let newest = 0;
  const steps = screen.ahead(
    stepsOf(volume, options),
    (path, content) => isWithin(path, under) && !known.has(keyOfContent(content)),
  );
  for (const { version, previous = 0, changes } of steps) {
    newest = version;
    for (const { path, content } of changes) {
      if (!isWithin(path, under)) continue;
      let hits = paths.get(path);
      hits?.end(previous);
      // A hole reads as NULs, so a file with one is binary.
      if (!content || (content.list && content.list.weight < content.list.rank)) continue;
      const key = keyOfContent(content);
      let lines = known.get(key);
      if (!lines) {
        lines = unlessDamaged(() => read(content)) ?? (onDamagedFile(path, version), NONE);
        known.set(key, lines.length > 0 ? lines : NONE);
      }
      if (lines.length === 0) continue;
      if (!hits) paths.set(path, (hits = new Hits(path)));
      hits.begin(lines, version, listsPaths);
    }
  }
  return [...paths.keys()].sort().flatMap((path) => {
    const hits = paths.get(path) as Hits;
    hits.end(newest);
    return hits.all;
  });
}
