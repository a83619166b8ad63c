// The layers of src, and an ESLint rule that holds them. docs/architecture.md describes each layer.
import { dirname, relative, resolve } from 'node:path';

const SOURCE = resolve(import.meta.dirname, '../../src');

const LISTS = ['util', 'encoding', 'flexlist', 'format'];
const BELOW_VOLUME = [...LISTS, 'audit', 'blocks', 'encryption', 'trust'];
const UP_TO_HISTORY = [...BELOW_VOLUME, 'volume', 'history'];
const UP_TO_UPKEEP = [...UP_TO_HISTORY, 'editing', 'upkeep'];

/** The verifier must run in a browser, so of `util` its layers take only the errors. */
const PURE = ['util/errors', 'encoding'];

/** What each folder of src may use besides itself. An entry is a folder or a file, and one with a `!` is taken out again. */
export const LAYERS = {
  util: [],
  encoding: ['util/errors'],
  flexlist: PURE,
  format: [...PURE, 'flexlist'],
  audit: [...PURE, 'flexlist', 'format'],
  blocks: LISTS,
  encryption: [...LISTS, 'blocks'],
  store: [...LISTS, 'blocks', 'mounts/disk'],
  trust: ['util', 'encoding'],
  mounts: ['util', 'encoding'],
  volume: [...BELOW_VOLUME, 'store'],
  history: [...BELOW_VOLUME, 'volume'],
  editing: UP_TO_HISTORY,
  upkeep: [...UP_TO_HISTORY, 'store'],
  fs: [
    ...LISTS,
    'blocks',
    'history',
    'volume',
    '!volume/volume',
    '!volume/writer-token',
    '!volume/opening',
    '!volume/pipeline/pipeline',
  ],
  fuse: [...LISTS, 'mounts', 'fs'],
  remote: [...UP_TO_UPKEEP, 'mounts', 'store'],
  server: [...UP_TO_UPKEEP, 'store', 'remote'],
  host: [...LISTS, 'blocks', 'mounts', 'volume', 'editing', 'fs/xattrs', 'fs/types', 'fs/errno'],
  git: [...LISTS, 'blocks', 'volume', 'history', 'editing', 'store/sqlite/connection'],
  operations: [...UP_TO_UPKEEP, 'mounts', 'store', 'fs', 'remote', 'git', 'host'],
  daemon: [...UP_TO_UPKEEP, 'mounts', 'fs', 'fuse', 'remote', 'operations'],
  library: [...UP_TO_UPKEEP, 'mounts', 'operations'],
  web: [...UP_TO_UPKEEP, 'remote', 'host', 'operations'],
  page: ['web/api', 'library/verifier', 'encoding/quantities'],
  cli: [
    ...UP_TO_UPKEEP,
    ...['mounts', 'remote', 'git', 'host', 'server', 'operations', 'daemon', 'web'],
    // These hold constants that options and help texts need.
    ...['fs/types', 'fs/processes', 'fuse/driver'],
  ],
};

/** A file's name within src, without its ending; undefined for a file outside src. */
function nameInSource(file) {
  const name = relative(SOURCE, file).replace(/\.[jt]sx?$/, '');
  return name.startsWith('..') ? undefined : name;
}

function mayUse(layer, name) {
  const covers = (entry) => name === entry || name.startsWith(`${entry}/`);
  const entries = [layer, ...(LAYERS[layer] ?? [])];
  return entries.some(covers) && !entries.some((entry) => entry[0] === '!' && covers(entry.slice(1)));
}

/** Refuses imports from a layer that is not below, and members of such a layer's types, as in `volume.store.flush()`. */
export const layersRule = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const [layer] = nameInSource(context.filename).split('/');
    const services = context.sourceCode.parserServices;
    const check = (node, file, what) => {
      const name = nameInSource(file);
      if (name && !mayUse(layer, name))
        context.report({ node, message: `${what} is from src/${name}, which ${layer} may not use.` });
    };
    const checkImport = ({ source }) => {
      if (typeof source?.value === 'string' && source.value.startsWith('.'))
        check(source, resolve(dirname(context.filename), source.value), 'This import');
    };
    const checkMember = (object, member) => {
      if (!services?.program) return;
      const name = member.name ?? member.value;
      const type = services.getTypeAtLocation(object).getNonNullableType();
      const [declaration] = (typeof name === 'string' && type.getProperty(name)?.declarations) || [];
      if (declaration) check(member, declaration.getSourceFile().fileName, `'${name}'`);
    };
    return {
      'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration': checkImport,
      MemberExpression: ({ object, property }) => checkMember(object, property),
      'ObjectPattern > Property': ({ parent, key }) => checkMember(parent, key),
    };
  },
};
