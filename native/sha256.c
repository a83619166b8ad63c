/*
 * SHA-256 (FIPS 180-4) of several blocks at a time. Each round of the processor's SHA instructions has to wait for the
 * one before, so one message keeps them only half busy, and this file interleaves two. OpenSSL starts and pads every
 * message, and does all the work on processors without those instructions.
 */
#define OPENSSL_SUPPRESS_DEPRECATED /* The newer interface looks the algorithm up, under a lock, at every call. */
#include "sha256.h"

#include <openssl/sha.h>
#include <string.h>

#include "addon.h"

/* A message that is being hashed, and the part of it that is still to come. */
struct lane {
  SHA256_CTX context;
  struct hash_job *job;
  const uint8_t *rest;
  size_t left;
};

static void begin(struct lane *lane, struct hash_job *job, const SHA256_CTX *prefix) {
  if (prefix) lane->context = *prefix;
  else SHA256_Init(&lane->context);
  lane->job = job;
  lane->rest = job->data;
  lane->left = job->size;
}

static void finish(struct lane *lane) {
  const uint64_t bits = lane->context.Nl + 8 * (uint64_t)(lane->job->size - lane->left);
  lane->context.Nl = bits;
  lane->context.Nh = bits >> 32;
  SHA256_Update(&lane->context, lane->rest, lane->left);
  SHA256_Final(lane->job->hash, &lane->context);
}

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

static const uint32_t ROUND_CONSTANTS[64] __attribute__((aligned(16))) = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

static bool can_interleave;

__attribute__((constructor)) static void ask_processor(void) {
  unsigned a, b, c, d;
  can_interleave = __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_SHA);
}

#define FOR_BOTH(i) _Pragma("GCC unroll 2") for (int i = 0; i < 2; i++)

/* Takes as many 64-byte units from both lanes as the shorter one has left. */
__attribute__((target("sha,sse4.1"))) static void advance_both(struct lane lanes[2]) {
  const size_t bytes = (lanes[0].left < lanes[1].left ? lanes[0].left : lanes[1].left) & ~(size_t)63;
  const __m128i big_endian = _mm_set_epi8(12, 13, 14, 15, 8, 9, 10, 11, 4, 5, 6, 7, 0, 1, 2, 3);
  /* The instructions hold the eight words of the state in two registers, in these orders. */
  __m128i abef[2], cdgh[2];
  FOR_BOTH(i) {
    const uint32_t *h = lanes[i].context.h;
    abef[i] = _mm_set_epi32(h[0], h[1], h[4], h[5]);
    cdgh[i] = _mm_set_epi32(h[2], h[3], h[6], h[7]);
  }
  for (size_t at = 0; at < bytes; at += 64) {
    const __m128i abef_before[2] = {abef[0], abef[1]}, cdgh_before[2] = {cdgh[0], cdgh[1]};
    /* The last sixteen words of the message schedule. Each step makes four more, and does four rounds. */
    __m128i words[2][4];
#pragma GCC unroll 16
    for (int step = 0; step < 16; step++) {
      FOR_BOTH(i) {
        __m128i *w = words[i], next;
        if (step < 4) {
          next = _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)(lanes[i].rest + at) + step), big_endian);
        } else {
          next = _mm_sha256msg1_epu32(w[step % 4], w[(step + 1) % 4]);
          next = _mm_add_epi32(next, _mm_alignr_epi8(w[(step + 3) % 4], w[(step + 2) % 4], 4));
          next = _mm_sha256msg2_epu32(next, w[(step + 3) % 4]);
        }
        w[step % 4] = next;
        const __m128i sums = _mm_add_epi32(next, _mm_load_si128((const __m128i *)ROUND_CONSTANTS + step));
        cdgh[i] = _mm_sha256rnds2_epu32(cdgh[i], abef[i], sums);
        abef[i] = _mm_sha256rnds2_epu32(abef[i], cdgh[i], _mm_shuffle_epi32(sums, 0x0e));
      }
    }
    FOR_BOTH(i) {
      abef[i] = _mm_add_epi32(abef[i], abef_before[i]);
      cdgh[i] = _mm_add_epi32(cdgh[i], cdgh_before[i]);
    }
  }
  FOR_BOTH(i) {
    uint32_t feba[4], hgdc[4];
    _mm_storeu_si128((__m128i *)feba, abef[i]);
    _mm_storeu_si128((__m128i *)hgdc, cdgh[i]);
    const uint32_t h[8] = {feba[3], feba[2], hgdc[3], hgdc[2], feba[1], feba[0], hgdc[1], hgdc[0]};
    memcpy(lanes[i].context.h, h, sizeof h);
    lanes[i].rest += bytes;
    lanes[i].left -= bytes;
  }
}
#else
static const bool can_interleave = false;
static void advance_both(struct lane lanes[2]) {}
#endif

/* `prefix` is NULL, or the state after one 64-byte unit that comes before every message. */
static void hash_after(const SHA256_CTX *prefix, struct hash_job *jobs, size_t count) {
  if (count == 0) return;
  /* Each new message joins the one that is under way, and whichever has less left is then finished. */
  struct lane lanes[2];
  int busy = 0;
  begin(&lanes[busy], &jobs[0], prefix);
  for (size_t i = 1; i < count; i++) {
    begin(&lanes[!busy], &jobs[i], prefix);
    if (can_interleave) advance_both(lanes);
    busy = lanes[1].left > lanes[0].left;
    finish(&lanes[!busy]);
  }
  finish(&lanes[busy]);
}

void hash_all(struct hash_job *jobs, size_t count) { hash_after(NULL, jobs, count); }

/* HMAC (RFC 2104), for a key of at most 64 bytes. */
static void authenticate_all(const uint8_t *key, size_t key_size, struct hash_job *jobs, size_t count) {
  SHA256_CTX inner, outer;
  uint8_t pads[2][SHA256_CBLOCK];
  for (size_t i = 0; i < SHA256_CBLOCK; i++) {
    pads[0][i] = (i < key_size ? key[i] : 0) ^ 0x36;
    pads[1][i] = (i < key_size ? key[i] : 0) ^ 0x5c;
  }
  SHA256_Init(&inner);
  SHA256_Update(&inner, pads[0], SHA256_CBLOCK);
  SHA256_Init(&outer);
  SHA256_Update(&outer, pads[1], SHA256_CBLOCK);
  hash_after(&inner, jobs, count);
  for (size_t i = 0; i < count; i++) {
    SHA256_CTX context = outer;
    SHA256_Update(&context, jobs[i].hash, HASH_BYTES);
    SHA256_Final(jobs[i].hash, &context);
  }
}

#define BATCH 64

/*
 * hashChunks(data, ends, hashes, key): fills `hashes` with those of the chunks of `data` that end at `ends`, a
 * Uint32Array. With a key, they are HMACs.
 */
METHOD(js_hash_chunks) {
  ARGUMENTS(4);
  size_t size, count, room, key_size, start = 0;
  const uint8_t *data = bytes_of(env, argv[0], &size);
  const uint32_t *ends = bytes_of(env, argv[1], &count);
  uint8_t *hashes = bytes_of(env, argv[2], &room);
  const uint8_t *key = bytes_of(env, argv[3], &key_size);
  if (room < HASH_BYTES * count || key_size > SHA256_CBLOCK) return boolean(env, false);
  for (size_t first = 0; first < count; first += BATCH) {
    struct hash_job jobs[BATCH];
    const size_t taken = count - first < BATCH ? count - first : BATCH;
    for (size_t i = 0; i < taken; start = ends[first + i++]) {
      if (ends[first + i] < start || ends[first + i] > size) return boolean(env, false);
      jobs[i] = (struct hash_job){.data = data + start, .size = ends[first + i] - start};
    }
    if (key) authenticate_all(key, key_size, jobs, taken);
    else hash_all(jobs, taken);
    for (size_t i = 0; i < taken; i++) memcpy(hashes + HASH_BYTES * (first + i), jobs[i].hash, HASH_BYTES);
  }
  return boolean(env, true);
}
