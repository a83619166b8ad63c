/*
 * A SQLite VFS that gathers the writes of a transaction's WAL frames into few system calls. SQLite makes two
 * for each page. The rule that keeps it safe: when the write of a commit frame's page returns, every byte before
 * it has been handed to the kernel, or that write reports the error. Other files are not touched.
 */
#include <string.h>

#include "sqlite.h"

#define FRAME_HEADER 24
/* The most that SQLite's unix VFS takes in one write is just under 128 KiB. */
#define CAPACITY (128 * 1024 - 1)

struct wal_file {
  sqlite3_file *real;
  sqlite3_int64 start;
  int size;
  /* The last header was a commit frame's, so the next write ends the transaction. */
  bool committing;
  char gathered[CAPACITY];
};

/* SQLite allocates only `szOsFile` bytes, and does so for every file. */
struct handle {
  sqlite3_file base;
  struct wal_file *wal;
};

const sqlite3_api_routines *sqlite3_api;
static sqlite3_vfs vfs, *real_vfs;

static struct wal_file *wal_of(sqlite3_file *file) { return ((struct handle *)file)->wal; }

static int flush(struct wal_file *wal) {
  const int size = wal->size;
  wal->size = 0;
  return size > 0 ? wal->real->pMethods->xWrite(wal->real, wal->gathered, size, wal->start) : SQLITE_OK;
}

static int on_write(sqlite3_file *file, const void *data, int size, sqlite3_int64 offset) {
  struct wal_file *wal = wal_of(file);
  const bool ends = wal->committing;
  const bool header = size == FRAME_HEADER;
  wal->committing = header && memcmp((const char *)data + 4, "\0\0\0\0", 4) != 0;
  int status = SQLITE_OK;
  if (offset != wal->start + wal->size || wal->size + size > CAPACITY) status = flush(wal);
  if (status != SQLITE_OK) return status;
  /* Only a run that starts with an ordinary frame is gathered. SQLite also rewrites lone headers and pages. */
  if (wal->size == 0) {
    if (!header || wal->committing) return wal->real->pMethods->xWrite(wal->real, data, size, offset);
    wal->start = offset;
  }
  memcpy(wal->gathered + wal->size, data, size);
  wal->size += size;
  return ends ? flush(wal) : SQLITE_OK;
}

#define AFTER_FLUSH(method, ...)       \
  struct wal_file *wal = wal_of(file); \
  const int status = flush(wal);       \
  return status != SQLITE_OK ? status : wal->real->pMethods->method(wal->real, ##__VA_ARGS__)

static int on_read(sqlite3_file *file, void *data, int size, sqlite3_int64 at) { AFTER_FLUSH(xRead, data, size, at); }
static int on_truncate(sqlite3_file *file, sqlite3_int64 size) { AFTER_FLUSH(xTruncate, size); }
static int on_sync(sqlite3_file *file, int flags) { AFTER_FLUSH(xSync, flags); }
static int on_size(sqlite3_file *file, sqlite3_int64 *size) { AFTER_FLUSH(xFileSize, size); }
static int on_lock(sqlite3_file *file, int level) { AFTER_FLUSH(xLock, level); }
static int on_unlock(sqlite3_file *file, int level) { AFTER_FLUSH(xUnlock, level); }
static int on_check_lock(sqlite3_file *file, int *held) { AFTER_FLUSH(xCheckReservedLock, held); }
static int on_control(sqlite3_file *file, int op, void *argument) { AFTER_FLUSH(xFileControl, op, argument); }
static int on_sector_size(sqlite3_file *file) { return wal_of(file)->real->pMethods->xSectorSize(wal_of(file)->real); }
static int on_traits(sqlite3_file *file) {
  return wal_of(file)->real->pMethods->xDeviceCharacteristics(wal_of(file)->real);
}

/* What is still gathered belongs to a transaction that never committed. */
static int on_close(sqlite3_file *file) {
  struct wal_file *wal = wal_of(file);
  const int status = wal->real->pMethods ? wal->real->pMethods->xClose(wal->real) : SQLITE_OK;
  sqlite3_free(wal);
  file->pMethods = NULL;
  return status;
}

static const sqlite3_io_methods methods = {
    .iVersion = 1,
    .xClose = on_close,
    .xRead = on_read,
    .xWrite = on_write,
    .xTruncate = on_truncate,
    .xSync = on_sync,
    .xFileSize = on_size,
    .xLock = on_lock,
    .xUnlock = on_unlock,
    .xCheckReservedLock = on_check_lock,
    .xFileControl = on_control,
    .xSectorSize = on_sector_size,
    .xDeviceCharacteristics = on_traits,
};

static int on_open(sqlite3_vfs *self, const char *path, sqlite3_file *file, int flags, int *opened_as) {
  if (!(flags & SQLITE_OPEN_WAL)) return real_vfs->xOpen(real_vfs, path, file, flags, opened_as);
  file->pMethods = NULL;
  struct wal_file *wal = sqlite3_malloc(sizeof *wal + real_vfs->szOsFile);
  if (!wal) return SQLITE_NOMEM;
  wal->real = memset(wal + 1, 0, real_vfs->szOsFile);
  wal->start = wal->size = wal->committing = 0;
  *(struct handle *)file = (struct handle){{&methods}, wal};
  const int status = real_vfs->xOpen(real_vfs, path, wal->real, flags, opened_as);
  if (status != SQLITE_OK) on_close(file);
  return status;
}

/* The entry point of the extension. Connections that are opened afterwards use this VFS. */
__attribute__((visibility("default"))) int sqlite3_flexfs_init(sqlite3 *db, char **error,
                                                               const sqlite3_api_routines *api) {
  if (!sqlite3_api) {
    sqlite3_api = api;
    real_vfs = sqlite3_vfs_find(NULL);
    vfs = *real_vfs;
    vfs.zName = "flexfs";
    vfs.xOpen = on_open;
    sqlite3_vfs_register(&vfs, true);
  }
  return SQLITE_OK_LOAD_PERMANENTLY;
}
