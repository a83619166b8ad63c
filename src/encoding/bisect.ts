/** The first number from `low` up to `high` that fails a test, or else `high`. All numbers after one that fails must fail too. */
export function firstFailing(low: number, high: number, passes: (number: number) => boolean): number {
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (passes(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}
