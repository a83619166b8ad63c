/*
 * Preloaded into a daemon. Journals every write, truncation, sync and rename under $SPY_ROOT to $SPY_JOURNAL,
 * and fails a kind of call with EIO while the file $SPY_JOURNAL.fail-read, -write or -sync exists.
 * With -store-sync, only the syncs of the store itself fail, and are journalled as "lost". With -stall, syncs wait.
 * With $SPY_BAD_SECTOR, reads of that 4 KiB sector of the file with the inode number $SPY_BAD_INODE fail.
 * With $SPY_KILL_AT, the process is killed in place of making that many records.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static int watched(const char *path) {
  const char *root = getenv("SPY_ROOT");
  const int is_rebuilt = strstr(path, "/.flexfs-building") || strstr(path, "/.flexfs-complete");
  return strncmp(path, root, strlen(root)) == 0 && (strstr(path, ".db") || strstr(path, ".anchor") || is_rebuilt);
}

static int watched_fd(int fd, char *path) {
  char link[64];
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  const ssize_t length = readlink(link, path, 4095);
  path[length < 0 ? 0 : length] = 0;
  return watched(path);
}

static int fails(const char *kind) {
  char flag[4200];
  snprintf(flag, sizeof flag, "%s.fail-%s", getenv("SPY_JOURNAL"), kind);
  if (access(flag, F_OK) != 0) return 0;
  errno = EIO;
  return 1;
}

/* A record is a line "kind number size path", and then `size` bytes. */
static void note(const char *kind, const char *path, long number, const void *data, size_t size) {
  static int journal = -1;
  char line[4200];
  const int length = snprintf(line, sizeof line, "%s %ld %zu %s\n", kind, number, size, path);
  const struct iovec parts[] = {{line, length}, {(void *)data, size}};
  pthread_mutex_lock(&turn);
  static int records;
  if (getenv("SPY_KILL_AT") && ++records == atoi(getenv("SPY_KILL_AT"))) kill(getpid(), SIGKILL);
  if (journal < 0) journal = open(getenv("SPY_JOURNAL"), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
  if (writev(journal, parts, 2) < 0) abort();
  pthread_mutex_unlock(&turn);
}

static int meets_bad_sector(int fd, size_t size, off64_t offset) {
  struct stat stats;
  if (!getenv("SPY_BAD_SECTOR") || fstat(fd, &stats) != 0 ||
      stats.st_ino != strtoull(getenv("SPY_BAD_INODE"), NULL, 10))
    return 0;
  const off64_t start = 4096 * atoll(getenv("SPY_BAD_SECTOR"));
  if (offset >= start + 4096 || offset + (off64_t)size <= start) return 0;
  errno = EIO;
  return 1;
}

ssize_t pread64(int fd, void *data, size_t size, off64_t offset) {
  char path[4096];
  if (meets_bad_sector(fd, size, offset)) return -1;
  return watched_fd(fd, path) && fails("read") ? -1 : REAL(pread64)(fd, data, size, offset);
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t offset) {
  char path[4096];
  if (!watched_fd(fd, path)) return REAL(pwrite64)(fd, data, size, offset);
  if (fails("write")) return -1;
  const ssize_t written = REAL(pwrite64)(fd, data, size, offset);
  if (written > 0) note("write", path, offset, data, written);
  return written;
}

ssize_t write(int fd, const void *data, size_t size) {
  char path[4096];
  const ssize_t written = REAL(write)(fd, data, size);
  if (written > 0 && watched_fd(fd, path)) note("write", path, lseek(fd, 0, SEEK_CUR) - written, data, written);
  return written;
}

int ftruncate64(int fd, off64_t size) {
  char path[4096];
  const int result = REAL(ftruncate64)(fd, size);
  if (result == 0 && watched_fd(fd, path)) note("truncate", path, size, NULL, 0);
  return result;
}

/* Linux reports a loss once to every descriptor of the file, also after the disk has recovered. */
static int store_sync_fails(int fd, const char *path) {
  static pthread_mutex_t judging = PTHREAD_MUTEX_INITIALIZER;
  static int losses, reported[1024];
  if (strcmp(path + strlen(path) - 3, ".db") != 0) return 0;
  if (fd >= 1024) abort();
  pthread_mutex_lock(&judging);
  if (fails("store-sync")) note("lost", path, ++losses, NULL, 0);
  const int failed = reported[fd] != losses;
  reported[fd] = losses;
  pthread_mutex_unlock(&judging);
  if (failed) errno = EIO;
  return failed;
}

/* A sync covers the writes that were over when it began. */
static int spy_sync(int fd, int (*sync)(int)) {
  char path[4096];
  if (!watched_fd(fd, path)) return sync(fd);
  while (fails("stall")) usleep(10000);
  if (fails("sync") || store_sync_fails(fd, path)) return -1;
  note("sync", path, gettid(), NULL, 0);
  const int result = sync(fd);
  if (result == 0) note("synced", path, gettid(), NULL, 0);
  return result;
}

int fsync(int fd) { return spy_sync(fd, REAL(fsync)); }
int fdatasync(int fd) { return spy_sync(fd, REAL(fdatasync)); }

int rename(const char *from, const char *to) {
  const int result = REAL(rename)(from, to);
  if (result == 0 && watched(from)) note("rename", from, 0, to, strlen(to));
  return result;
}

int unlink(const char *path) {
  const int result = REAL(unlink)(path);
  if (result == 0 && watched(path)) note("unlink", path, 0, NULL, 0);
  return result;
}
