/*
 * Prefetches blocks from the store and checks their hashes, for src/store/sqlite/fetcher.ts. A second thread does the
 * jobs, and the JavaScript thread helps while it waits for one.
 */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>

#include "addon.h"
#include "sha256.h"
#include "sqlite.h"

/* The size of the ring of jobs. It must equal JOBS in src/store/sqlite/fetcher.ts. */
#define JOBS 2048
/* A read transaction ends after this many blocks, so that it never holds up a checkpoint for long. */
#define RUN 64
/* Blocks are taken this many at a time, so that they can be hashed in pairs. */
#define GROUP 8

enum outcome { WAITING, GOOD, FAILED };

struct job {
  double id;
  uint32_t offset, size;
  uint8_t hash[HASH_BYTES];
};

struct reader {
  sqlite3 *db;
  sqlite3_blob *blob;
};

static struct job *jobs;
static uint8_t *arena;
static size_t arena_size;
static napi_ref jobs_ref, arena_ref;
static _Atomic enum outcome outcomes[JOBS];
/* Job numbers only increase. Job N is in slot N % JOBS. */
static _Atomic uint64_t submitted, claimed;
/* `ours` is the JavaScript thread's connection, and `theirs` is the second thread's. */
static struct reader ours, theirs;
static bool running;
static pthread_t thread;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

static void end_transaction(struct reader *reader) {
  sqlite3_blob_close(reader->blob);
  reader->blob = NULL;
}

static bool read_block(struct reader *reader, const struct job *job) {
  if ((size_t)job->offset + job->size > arena_size) return false;
  uint8_t *into = arena + job->offset;
  const int status = reader->blob ? sqlite3_blob_reopen(reader->blob, job->id)
                                  : sqlite3_blob_open(reader->db, "main", "blocks", "data", job->id, 0, &reader->blob);
  if (status != SQLITE_OK || (uint32_t)sqlite3_blob_bytes(reader->blob) != job->size ||
      sqlite3_blob_read(reader->blob, into, job->size, 0) != SQLITE_OK) {
    end_transaction(reader);
    return false;
  }
  return true;
}

/* Does the oldest few jobs that nobody has taken. Returns false if there are none. */
static bool work(struct reader *reader) {
  uint64_t first = claimed, end;
  do {
    const uint64_t available = submitted;
    if (first >= available) return false;
    end = first + GROUP < available ? first + GROUP : available;
  } while (!atomic_compare_exchange_weak(&claimed, &first, end));

  struct hash_job hashed[GROUP];
  bool was_read[GROUP];
  for (uint64_t i = 0; i < end - first; i++) {
    const struct job *job = &jobs[(first + i) % JOBS];
    was_read[i] = read_block(reader, job);
    hashed[i] =
        (struct hash_job){.data = was_read[i] ? arena + job->offset : arena, .size = was_read[i] ? job->size : 0};
  }
  hash_all(hashed, end - first);
  for (uint64_t i = 0; i < end - first; i++) {
    const size_t slot = (first + i) % JOBS;
    outcomes[slot] = was_read[i] && memcmp(hashed[i].hash, jobs[slot].hash, HASH_BYTES) == 0 ? GOOD : FAILED;
  }
  return true;
}

static void *serve_jobs(void *unused) {
  pthread_mutex_lock(&lock);
  while (running) {
    if (claimed >= submitted) {
      pthread_cond_wait(&wake, &lock);
      continue;
    }
    pthread_mutex_unlock(&lock);
    for (int count = 0; count < RUN / GROUP && work(&theirs); count++) continue;
    end_transaction(&theirs);
    pthread_mutex_lock(&lock);
  }
  pthread_mutex_unlock(&lock);
  return NULL;
}

static bool connect_reader(struct reader *reader, const char *path) {
  return sqlite3_open_v2(path, &reader->db, SQLITE_OPEN_READONLY | SQLITE_OPEN_URI, NULL) == SQLITE_OK &&
         sqlite3_exec(reader->db, "PRAGMA cache_size = 64", NULL, NULL, NULL) == SQLITE_OK;
}

static void disconnect_readers(void) {
  sqlite3_close(ours.db);
  sqlite3_close(theirs.db);
  ours.db = theirs.db = NULL;
}

/* startFetching(path, jobs, arena): starts the thread. Returns false if that fails, or if it is already running. */
METHOD(js_start_fetching) {
  ARGUMENTS(3);
  static char path[16384];
  size_t jobs_size;
  if (running || !sqlite3_api) return boolean(env, false);
  napi_get_value_string_utf8(env, argv[0], path, sizeof path, NULL);
  jobs = bytes_of(env, argv[1], &jobs_size);
  arena = bytes_of(env, argv[2], &arena_size);
  submitted = claimed = 0;
  running = true;
  if (jobs_size != JOBS * sizeof *jobs || !connect_reader(&ours, path) || !connect_reader(&theirs, path) ||
      pthread_create(&thread, NULL, serve_jobs, NULL) != 0) {
    running = false;
    disconnect_readers();
    return boolean(env, false);
  }
  napi_create_reference(env, argv[1], 1, &jobs_ref);
  napi_create_reference(env, argv[2], 1, &arena_ref);
  return boolean(env, true);
}

METHOD(js_stop_fetching) {
  if (!running) return NULL;
  pthread_mutex_lock(&lock);
  running = false;
  pthread_cond_signal(&wake);
  pthread_mutex_unlock(&lock);
  pthread_join(thread, NULL);
  disconnect_readers();
  napi_delete_reference(env, jobs_ref);
  napi_delete_reference(env, arena_ref);
  return NULL;
}

/* submitFetches(count): the jobs numbered below `count` are filled in. */
METHOD(js_submit_fetches) {
  ARGUMENTS(1);
  const uint64_t count = number_of(env, argv[0]);
  for (uint64_t number = submitted; number < count; number++) outcomes[number % JOBS] = WAITING;
  pthread_mutex_lock(&lock);
  submitted = count;
  pthread_cond_signal(&wake);
  pthread_mutex_unlock(&lock);
  return NULL;
}

/* awaitFetch(number): true if the block is in the arena and matches its hash. */
METHOD(js_await_fetch) {
  ARGUMENTS(1);
  const uint64_t number = number_of(env, argv[0]);
  if (!running || number >= submitted) return boolean(env, false);
  if (outcomes[number % JOBS] == WAITING) {
    while (outcomes[number % JOBS] == WAITING) {
      if (!work(&ours)) sched_yield();
    }
    end_transaction(&ours);
  }
  return boolean(env, outcomes[number % JOBS] == GOOD);
}
