/* The loops of src/audit/field.ts: arithmetic modulo 2^127 - 1 on sectors of 15 bytes. */
#include <string.h>

#include "addon.h"

#if defined(__SIZEOF_INT128__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__

#define SECTOR 15
#define PRIME (((element)1 << 127) - 1)

typedef unsigned __int128 element;

/* Partly reduces a value modulo the prime. The result is at most the prime, or 2^127 if the input is all ones. */
static inline element fold(element value) { return (value & PRIME) + (value >> 127); }

/* Returns a * sector + sum modulo the prime. `a` and `sum` must be at most the prime, and `sector` below 2^120. */
static inline element multiply_add(element a, element sector, element sum) {
  const uint64_t a0 = a, a1 = a >> 64, b0 = sector, b1 = sector >> 64;
  const element low = (element)a0 * b0;
  const element middle = (element)a0 * b1 + (element)a1 * b0 + (low >> 64);
  const element high = (element)a1 * b1 + (middle >> 64);
  /* The product is high * 2^128 + rest, and 2^128 is 2 modulo the prime. */
  const element rest = middle << 64 | (uint64_t)low;
  return fold(fold(fold(rest) + 2 * high) + sum);
}

static inline element load(const uint8_t *bytes, size_t available, size_t size) {
  element value = 0;
  if (available < sizeof value) {
    memcpy(&value, bytes, available < size ? available : size);
    return value;
  }
  memcpy(&value, bytes, sizeof value);
  return size == SECTOR ? value << 8 >> 8 : value;
}

static inline void store(uint8_t *bytes, element value) {
  if (value == PRIME) value = 0;
  memcpy(bytes, &value, sizeof value);
}

/* One of `sums` and `factors` is a single element, and the other has one for each sector. */
static inline napi_value accumulate(napi_env env, napi_callback_info info, bool many_sums) {
  ARGUMENTS(3);
  size_t sums_size, factors_size, size;
  uint8_t *sums = bytes_of(env, argv[0], &sums_size);
  const uint8_t *factors = bytes_of(env, argv[1], &factors_size), *block = bytes_of(env, argv[2], &size);
  const size_t sectors = (size + SECTOR - 1) / SECTOR;
  if (sums_size < 16 * (many_sums ? sectors : 1) || factors_size < 16 * (many_sums ? 1 : sectors)) {
    napi_throw_range_error(env, NULL, "too few elements for the block");
    return NULL;
  }
  element total = many_sums ? 0 : load(sums, 16, 16);
  for (size_t i = 0; i < sectors; i++) {
    const element sector = load(block + i * SECTOR, size - i * SECTOR, SECTOR);
    if (many_sums) store(sums + 16 * i, multiply_add(load(factors, 16, 16), sector, load(sums + 16 * i, 16, 16)));
    else total = multiply_add(load(factors + 16 * i, 16, 16), sector, total);
  }
  if (!many_sums) store(sums, total);
  return NULL;
}

static METHOD(js_add_weighted) { return accumulate(env, info, false); }
static METHOD(js_add_scaled) { return accumulate(env, info, true); }

void export_field_loops(napi_env env, napi_value exports) {
  static const napi_property_descriptor methods[] = {
      EXPORT("addWeighted", js_add_weighted),
      EXPORT("addScaled", js_add_scaled),
  };
  napi_define_properties(env, exports, 2, methods);
}

#else

/* Without little-endian 128-bit integers nothing is exported, and the JavaScript loops are used instead. */
void export_field_loops(napi_env env, napi_value exports) {}

#endif
