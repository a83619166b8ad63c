// ESLint rules that keep the wiring of src in its places.
import typescript from 'typescript';
import { layersRule } from './layers.js';

const { isClassLike, isParameter } = typescript;

/** Syntax that only the named files may hold. */
const PLACES = [
  ['NewExpression[callee.name=/^(FileSystem|Cache)$/]', ['operations/assemble']],
  ['NewExpression[callee.name="RemoteRows"]', ['operations/assemble', 'remote/view']],
  ['CallExpression[callee.object.name="AnchoredVolume"]', ['operations/assemble']],
  ['NewExpression[callee.name=/^(FileEditor|FileWriter|Delta)$/]', ['volume/volume']],
  // Only a transaction's commit signs a new head, and only a token starts one.
  [
    'CallExpression[callee.property.name="sign"]',
    ['volume/transaction', 'volume/index/change-index', 'remote/outgoing'],
  ],
  ['CallExpression[callee.property.name="moveTo"]', ['volume/transaction', 'volume/volume']],
  ['NewExpression[callee.name="Transaction"]', ['volume/writer-token', 'volume/transaction']],
  // A token comes from a saver, or from code that has the store to itself because it has just opened it.
  [
    'NewExpression[callee.name="WriterToken"]',
    [
      ...['pipeline', 'direct-saver', 'committer-thread'].map((name) => `volume/pipeline/${name}`),
      ...[
        'volume/writer-token',
        'volume/opening/create',
        'volume/opening/anchored-volume',
        'operations/assemble',
      ],
      ...['upkeep/repair/retrust', 'operations/repair/mend', 'remote/full', 'server/hosted-volume'],
    ],
  ],
  // A store's mode, a volume's kind and its encryption are each decided once.
  ['Literal[value="partial"]', ['store/store', 'store/tables/counters']],
  ['ImportDeclaration[source.value=/\\x2fmode.js$/] Identifier[name="modeOf"]', ['store/store']],
  ['MemberExpression[property.name="git"]', ['volume/kind', 'git/kind', 'git/receive']],
  ['MemberExpression[property.name="keyring"]', ['format/head', 'encryption/keyring', 'server/admission']],
];

const placesRule = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const refused = PLACES.filter(
      ([, files]) => !files.some((file) => context.filename.endsWith(`/src/${file}.ts`)),
    );
    return Object.fromEntries(
      refused.map(([selector, files]) => [
        selector,
        (node) => context.report({ node, message: `This belongs in src/${files.join('.ts or src/')}.ts.` }),
      ]),
    );
  },
};

/** The files whose classes are plain data, which other files may change. */
const DATA_FILES = /\/src\/(flexlist\/node|fs\/live-inode)\.ts$/;

/** Refuses to assign to a field of a class from another file. Collaborators go to constructors, and state has methods. */
const noPatchingRule = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const services = context.sourceCode.parserServices;
    return {
      'AssignmentExpression[left.type="MemberExpression"][left.object.type!="ThisExpression"]'({ left }) {
        const declaration =
          services?.program && services.getSymbolAtLocation(left.property)?.declarations?.[0];
        if (!declaration || !(isClassLike(declaration.parent) || isParameter(declaration))) return;
        const file = declaration.getSourceFile().fileName;
        if (file.includes('/node_modules/') || file === context.filename || DATA_FILES.test(file)) return;
        context.report({
          node: left,
          message: 'Give this to the constructor, or call a method of its class.',
        });
      },
    };
  },
};

export const wiring = { rules: { layers: layersRule, places: placesRule, 'no-patching': noPatchingRule } };
