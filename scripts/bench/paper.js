// The evaluation of Esiner and Datta's paper, repeated: a file of 1 GiB and 1,500 commits of each size of edit.
import { ProofNodes, ProofRecorder } from '../../dist/audit/proof-tree.js';
import { Chunker } from '../../dist/blocks/chunker.js';
import { FileLists } from '../../dist/blocks/file-lists.js';
import { Reader } from '../../dist/encoding/reader.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { Writer } from '../../dist/encoding/writer.js';
import { seal } from '../../dist/flexlist/codec.js';
import { ListEditor } from '../../dist/flexlist/editor.js';
import { search } from '../../dist/flexlist/search.js';
import { sliceLeaf } from '../../dist/format/slice.js';
import { Builder, ROOT } from './builder.js';
import { editInPlace } from './in-place.js';
import { GIB, LAB, below, median, medianTime, noise, sh, time } from './lab.js';
import { barPlot, kb, ms, number, table } from './report.js';

const COMMITS = 1500;
const EDITS = [
  [1, 10],
  [10, 20],
  [20, 50],
];
const BLOCK_SIZES = [2, 4, 8, 16];
const STORE = `${LAB}/paper.flexfs`;

function editOf([least, most]) {
  const data = noise(1000 * least + below(1000 * (most - least) + 1));
  return { data, offset: below(GIB - data.length) };
}

/** A list in memory for 1 GiB in blocks of 2 KiB, and a function that commits an edit to it. */
function memoryFile(inPlace) {
  const editor = new ListEditor({ open: (link) => link.node }, sha256, 'salt');
  const blockFor = (data, size = data.length) => ({ hash: sha256(data), size, id: 1 });
  const blocks = { fingerprintAll: () => undefined, put: (chunks) => chunks.map((chunk) => blockFor(chunk)) };
  const files = new FileLists(editor, blocks, new Chunker(2048));
  const leafFor = (i) =>
    sliceLeaf({ block: blockFor(Buffer.from(`${i}`), 2048), plainSize: 2048, offset: 0, length: 2048 });
  const roots = [editor.build(Array.from({ length: GIB / 2048 }, (_, i) => leafFor(i)))];
  seal(roots[0], sha256);
  if (inPlace) editInPlace(editor);
  return ({ data, offset }) => {
    const ends = [...new Set([...files.chunker.boundaries(data), data.length])];
    roots.push(files.overwrite(roots.at(-1), offset, files.store(data, ends)));
    return seal(roots.at(-1), sha256);
  };
}

/** The median extra time, as a share, that copying the path takes. Both lists must come to the same root. */
function persistenceCosts() {
  const commits = [memoryFile(false), memoryFile(true)];
  return EDITS.map((range) => {
    const ratios = Array.from({ length: COMMITS }, (_, i) => {
      const edit = editOf(range);
      const [durations, roots] = [[], []];
      for (const side of i % 2 ? [0, 1] : [1, 0])
        durations[side] = time(() => (roots[side] = commits[side](edit)));
      if (roots[0] !== roots[1]) throw new Error('the two lists differ');
      return durations[0] / durations[1];
    });
    return median(ratios) - 1;
  });
}

/** Whole commits, from the write to the signed head in SQLite. */
async function commitCosts(blockSize) {
  const builder = await Builder.create(STORE, 1024 * blockSize);
  const node = await builder.addGibibyte('big');
  const { store, nodes } = builder.volume;
  let written = 0;
  const { writeInPlace } = nodes;
  nodes.writeInPlace = (link) => (written++, writeInPlace.call(nodes, link));
  const results = [];
  for (const range of [...EDITS, [50, 50]]) {
    store.dedup.flush();
    const [before, durations] = [store.space.storeBytes, []];
    let changed = (written = 0);
    for (let i = 0; i < COMMITS; i++) {
      const { data, offset } = editOf(range);
      durations.push(time(() => builder.save(node, data, offset)));
      changed += data.length;
      await builder.rest();
    }
    store.dedup.flush();
    results.push({
      time: median(durations),
      space: (store.space.storeBytes - before) / changed,
      nodes: written / COMMITS,
      changed: changed / COMMITS,
    });
  }
  await builder.close();
  sh(`rm '${STORE}'*`);
  return results;
}

/** Proving and checking the part of an audit that lies in layer 2. The paper's 460 blocks are those of 46 versions. */
async function layer2Costs(counts) {
  const builder = await Builder.create(STORE, 2048);
  const { volume } = builder;
  const node = builder.touch(ROOT, 'file');
  const costs = [];
  for (const count of counts) {
    while (volume.tip.number < count) {
      builder.save(node, noise(100));
      await builder.rest();
    }
    const { layer2 } = volume.head;
    const trial = () => {
      const positions = Array.from({ length: 46 }, () => below(layer2.weight));
      const [recorder, out] = [new ProofRecorder(volume.nodes), new Writer()];
      for (const position of positions) search(recorder, layer2, 'weight', position);
      recorder.write(out, layer2);
      const proof = new ProofNodes(new Reader(out.view()), sha256, layer2.hash);
      for (const position of positions) search(proof, proof.root, 'weight', position);
      proof.checkAllUsed();
    };
    costs.push(medianTime(1000, trial));
  }
  await builder.close();
  return costs;
}

export async function measure() {
  const overheads = persistenceCosts().map((share) => `${number(100 * share)}%`);
  const bySize = [];
  for (const size of BLOCK_SIZES) bySize.push(await commitCosts(size));
  const layer2 = await layer2Costs([1000, 10_000, 50_000]);
  const labels = EDITS.map(([least, most]) => `${least}–${most} KB`);
  return [
    table(
      ['', 'flexfs', 'The paper'],
      [
        [`Time that persistence adds, for edits of ${labels.join(', ')}`, overheads.join(', '), '4–5%'],
        [
          'A commit of each of those sizes',
          bySize[0]
            .slice(0, 3)
            .map((each) => ms(each.time))
            .join(', '),
          '',
        ],
        ['A commit of 50 KB', ms(bySize[0][3].time), 'under 18 ms'],
        [
          'Time that layer 2 adds to an audit, at 1,000, 10,000 and 50,000 versions',
          layer2.map(ms).join(', '),
          '0.65–1.19 ms',
        ],
      ],
    ),
    table(
      [
        'Block size',
        ...labels.map((label, i) => `Edits of ${label} (${kb(bySize[0][i].changed)} on average)`),
      ],
      BLOCK_SIZES.map((size, row) => [
        `${size} KiB`,
        ...labels.map(
          (_, i) =>
            `${bySize[row][i].space.toFixed(2)} bytes per byte changed, ${number(bySize[row][i].nodes)} nodes`,
        ),
      ]),
    ),
    barPlot(
      'paper',
      'Bytes stored for each byte changed',
      labels.map((label, i) => ({
        label: `Edits of ${label}`,
        bars: BLOCK_SIZES.map((size, row) => ({
          name: `blocks of ${size} KiB`,
          value: bySize[row][i].space,
          text: bySize[row][i].space.toFixed(2),
        })),
      })),
    ),
  ];
}
