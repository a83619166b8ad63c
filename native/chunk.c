/* The inner loop of src/blocks/chunker.ts, which explains it. Both must give the same boundaries. */
#include "addon.h"

/* The position after the first byte at which the hash falls under the threshold, or 0. */
static inline size_t scan(const uint32_t *gear, const uint8_t *data, size_t at, size_t stop, uint32_t threshold,
                          uint32_t *state) {
  uint32_t hash = *state;
#pragma GCC unroll 8
  for (; at < stop; at++) {
    hash = (hash << 1) + gear[data[at]];
    if (__builtin_expect(hash < threshold, 0)) return at + 1;
  }
  *state = hash;
  return 0;
}

/* nextBoundary(data, start, rules): `rules` is the gear table, then min, normal, max, strict and loose. */
METHOD(js_next_boundary) {
  ARGUMENTS(3);
  size_t size, rule_count, end = 0;
  const uint8_t *data = bytes_of(env, argv[0], &size);
  const size_t start = number_of(env, argv[1]);
  const uint32_t *gear = bytes_of(env, argv[2], &rule_count);
  if (rule_count == 256 + 5 && start + gear[256] < size) {
    const size_t min = start + gear[256], normal = start + gear[257], max = start + gear[258];
    uint32_t hash = 0;
    end = scan(gear, data, min, normal < size ? normal : size, gear[259], &hash);
    if (!end) end = scan(gear, data, normal, max < size ? max : size, gear[260], &hash);
    if (!end && max <= size) end = max;
  }
  napi_value result;
  napi_create_double(env, end, &result);
  return result;
}
