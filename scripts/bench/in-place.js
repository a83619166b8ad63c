// The baseline for the cost of persistence: the FlexList's own splice, but reusing the nodes on its path.
import { Inner, linkTo } from '../../dist/flexlist/node.js';

function relink(link, below, after) {
  link.node.below = below;
  link.node.after = after;
  link.hash = '';
  link.rank = below.rank + after.rank;
  link.weight = below.weight + after.weight;
  return link;
}

/** The two halves, and the level of the node that stood between them. */
function split(link, rank) {
  if (!link || rank === 0) return [undefined, link];
  if (rank === link.rank) return [link, undefined];
  const { below, after, level } = link.node;
  if (rank === below.rank) return [below, after, level];
  if (rank < below.rank) {
    const [left, right, between] = split(below, rank);
    return [left, relink(link, right, after), between];
  }
  const [left, right, between] = split(after, rank - below.rank);
  return [relink(link, below, left), right, between];
}

function join(left, right, level) {
  if (!left || !right) return left ?? right;
  const [a, b] = [left.node.level ?? -1, right.node.level ?? -1];
  if (level >= Math.max(a, b)) return linkTo(new Inner(level, left, right));
  if (a > b) return relink(left, left.node.below, join(left.node.after, right, level));
  return relink(right, join(left, right.node.below, level), right.node.after);
}

/** Gives a list editor a `splice` that destroys the list that it is given. */
export function editInPlace(editor) {
  editor.splice = (list, from, to, middle) => {
    const [head, right, level] = split(list, to);
    const front = join(split(head, from)[0], middle, editor.firstLevel(middle));
    return right ? join(front, right, level ?? editor.firstLevel(right)) : front;
  };
  return editor;
}
