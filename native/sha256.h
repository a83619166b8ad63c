/* SHA-256 of several blocks at a time. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define HASH_BYTES 32

struct hash_job {
  const uint8_t *data;
  size_t size;
  uint8_t hash[HASH_BYTES];
};

void hash_all(struct hash_job *jobs, size_t count);
