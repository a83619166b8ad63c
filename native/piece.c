/*
 * Hashes the nodes of a stored piece, in the encoding that src/flexlist/codec.ts defines. JavaScript still decodes the
 * piece and checks it.
 */
#define OPENSSL_SUPPRESS_DEPRECATED /* The newer interface costs more than hashing a node does. */
#include <openssl/sha.h>
#include <string.h>

#include "addon.h"

enum { EMPTY, STUB, INNER };

#define HASH SHA256_DIGEST_LENGTH
/* Larger pieces are rare, and are left to JavaScript. */
#define MAX_NODES 256
#define MAX_DEPTH 64
#define MAX_BYTES 8192

struct link {
  const uint8_t *hash; /* NULL for an empty list. */
  uint64_t rank, weight, key;
};

struct parser {
  const uint8_t *at, *end;
  bool failed;
  size_t count;
  uint8_t hashes[MAX_NODES][HASH];
};

static const uint8_t *take(struct parser *in, uint64_t count) {
  static const uint8_t zeros[HASH];
  if (count > (uint64_t)(in->end - in->at)) in->failed = true;
  if (in->failed) return zeros;
  in->at += count;
  return in->at - count;
}

static uint64_t read_uint(struct parser *in) {
  uint64_t value = 0;
  for (int shift = 0; shift < 56; shift += 7) {
    const uint8_t byte = *take(in, 1);
    value |= (uint64_t)(byte & 127) << shift;
    if (byte < 128) return value;
  }
  in->failed = true;
  return 0;
}

static void hash_link(SHA256_CTX *hasher, const struct link *link) {
  uint8_t bytes[1 + HASH + 3 * 10], *out = bytes;
  *out++ = link->hash ? STUB : EMPTY;
  if (link->hash) {
    out = mempcpy(out, link->hash, HASH);
    const uint64_t numbers[] = {link->rank, link->weight, link->key};
    for (int i = 0; i < 3; i++) {
      uint64_t value = numbers[i];
      for (; value > 127; value >>= 7) *out++ = value | 128;
      *out++ = value;
    }
  }
  SHA256_Update(hasher, bytes, out - bytes);
}

static struct link read_link(struct parser *in, int depth) {
  struct link link = {0};
  const uint8_t *start = in->at, tag = *take(in, 1);
  if (depth > MAX_DEPTH) in->failed = true;
  if (in->failed || tag == EMPTY) return link;
  if (tag == STUB) {
    link.hash = take(in, HASH);
    link.rank = read_uint(in);
    link.weight = read_uint(in);
    link.key = read_uint(in);
    for (int address = 0; address < 2; address++) read_uint(in);
    return link;
  }
  int children = 2;
  bool has_block = false;
  if (tag == INNER) {
    take(in, 4);
  } else {
    link.key = read_uint(in);
    link.rank = read_uint(in);
    link.weight = read_uint(in);
    take(in, read_uint(in));
    const uint8_t shape = *take(in, 1);
    children = shape >> 1;
    if ((has_block = shape & 1)) {
      take(in, HASH);
      read_uint(in);
    }
  }
  SHA256_CTX hasher;
  SHA256_Init(&hasher);
  SHA256_Update(&hasher, start, in->at - start);
  if (has_block) read_uint(in);
  for (int i = 0; i < children; i++) {
    const struct link child = read_link(in, depth + 1);
    hash_link(&hasher, &child);
    if (tag == INNER && i == 0) link.key = child.key;
    if (tag == INNER) link.rank += child.rank;
    if (tag == INNER || i == children - 1) link.weight += child.weight;
  }
  if (in->count == MAX_NODES) in->failed = true;
  if (in->failed) return link;
  SHA256_Final(in->hashes[in->count], &hasher);
  link.hash = in->hashes[in->count++];
  return link;
}

/* hashPiece(record, offset): the piece's bytes, and then its nodes' hashes with the root's first; or undefined. */
METHOD(js_hash_piece) {
  ARGUMENTS(2);
  size_t size;
  const uint8_t *record = bytes_of(env, argv[0], &size);
  const double offset = number_of(env, argv[1]);
  if (!(offset >= 0 && offset < size)) return NULL;
  const uint8_t *start = record + (size_t)offset;
  struct parser in;
  in.at = start;
  in.end = size - offset > MAX_BYTES ? start + MAX_BYTES : record + size;
  in.failed = false;
  in.count = 0;
  read_link(&in, 0);
  if (in.failed) return NULL;
  char text[MAX_BYTES + sizeof in.hashes], *out = mempcpy(text, start, in.at - start);
  while (in.count > 0) out = mempcpy(out, in.hashes[--in.count], HASH);
  napi_value result = NULL;
  napi_create_string_latin1(env, text, out - text, &result);
  return result;
}
