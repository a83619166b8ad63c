/* The system calls on files that Node lacks, for src/util/file-calls.ts. Each returns a negative errno if it fails. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "addon.h"

static napi_value result_of(napi_env env, double result) {
  napi_value value;
  napi_create_double(env, result < 0 ? -errno : result, &value);
  return value;
}

/* A path or name, which the caller has ended with a zero byte. */
static const char *string_of(napi_env env, napi_value array) {
  size_t length;
  const char *bytes = bytes_of(env, array, &length);
  return length > 0 && bytes[length - 1] == 0 ? bytes : "";
}

/* dropCachedPages(fd, offset, length) */
METHOD(js_drop_cached_pages) {
  ARGUMENTS(3);
  errno = posix_fadvise(number_of(env, argv[0]), number_of(env, argv[1]), number_of(env, argv[2]), POSIX_FADV_DONTNEED);
  return result_of(env, errno ? -1 : 0);
}

/* seekData(fd, offset, wantsHole) */
METHOD(js_seek_data) {
  ARGUMENTS(3);
  return result_of(
      env, lseek(number_of(env, argv[0]), number_of(env, argv[1]), number_of(env, argv[2]) ? SEEK_HOLE : SEEK_DATA));
}

/* listXattrs(path, into): returns the length of the names. */
METHOD(js_list_xattrs) {
  ARGUMENTS(2);
  size_t size;
  char *into = bytes_of(env, argv[1], &size);
  return result_of(env, llistxattr(string_of(env, argv[0]), into, size));
}

/* getXattr(path, name, into): returns the length of the value. */
METHOD(js_get_xattr) {
  ARGUMENTS(3);
  size_t size;
  char *into = bytes_of(env, argv[2], &size);
  return result_of(env, lgetxattr(string_of(env, argv[0]), string_of(env, argv[1]), into, size));
}

/* setXattr(path, name, value) */
METHOD(js_set_xattr) {
  ARGUMENTS(3);
  size_t size;
  const char *value = bytes_of(env, argv[2], &size);
  return result_of(env, lsetxattr(string_of(env, argv[0]), string_of(env, argv[1]), value, size, 0));
}

/* makeNode(path, mode, device) */
METHOD(js_make_node) {
  ARGUMENTS(3);
  return result_of(env, mknod(string_of(env, argv[0]), number_of(env, argv[1]), number_of(env, argv[2])));
}

/* setTimes(path, access seconds, nanoseconds, modification seconds, nanoseconds) */
METHOD(js_set_times) {
  ARGUMENTS(5);
  const struct timespec times[] = {{number_of(env, argv[1]), number_of(env, argv[2])},
                                   {number_of(env, argv[3]), number_of(env, argv[4])}};
  return result_of(env, utimensat(AT_FDCWD, string_of(env, argv[0]), times, AT_SYMLINK_NOFOLLOW));
}

/* syncFilesystem(fd) */
METHOD(js_sync_filesystem) {
  ARGUMENTS(1);
  return result_of(env, syncfs(number_of(env, argv[0])));
}

/* diskUnit(path): returns the size of the blocks in which statfs counts. */
METHOD(js_disk_unit) {
  ARGUMENTS(1);
  struct statvfs disk;
  return result_of(env, statvfs(string_of(env, argv[0]), &disk) == 0 ? (double)disk.f_frsize : -1);
}

/* Indexes into the Float64Array that js_read_plain_file fills. A time is its seconds and then its nanoseconds. */
enum {
  FILE_MODE,
  FILE_UID,
  FILE_GID,
  FILE_ATIME,
  FILE_MTIME = FILE_ATIME + 2,
  FILE_INODE = FILE_MTIME + 2,
  FILE_NUMBERS
};

static bool same_time(struct timespec a, struct timespec b) { return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec; }

static bool read_unchanged(int fd, const struct stat *before, char *into) {
  struct stat after;
  const ssize_t xattr_bytes = flistxattr(fd, NULL, 0);
  return (xattr_bytes == 0 || (xattr_bytes < 0 && errno == ENOTSUP)) &&
         read(fd, into, before->st_size) == before->st_size && fstat(fd, &after) == 0 &&
         after.st_ino == before->st_ino && after.st_size == before->st_size &&
         same_time(after.st_mtim, before->st_mtim) && same_time(after.st_ctim, before->st_ctim);
}

/* readPlainFile(folder, name, into, numbers): returns the file's size, and fails for any file that is not plain. */
METHOD(js_read_plain_file) {
  ARGUMENTS(4);
  /* A name that is too long is cut to one that is still too long. */
  char name[NAME_MAX + 2];
  size_t room, count;
  const int folder = number_of(env, argv[0]);
  char *into = bytes_of(env, argv[2], &room);
  double *numbers = bytes_of(env, argv[3], &count);
  struct stat stats;
  bool is_read = false;
  if (napi_get_value_string_latin1(env, argv[1], name, sizeof name, NULL) == napi_ok && count == FILE_NUMBERS &&
      fstatat(folder, name, &stats, AT_SYMLINK_NOFOLLOW) == 0 && S_ISREG(stats.st_mode) && stats.st_nlink == 1 &&
      (size_t)stats.st_size <= room && 512 * stats.st_blocks >= stats.st_size) {
    const int fd = openat(folder, name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    is_read = fd >= 0 && read_unchanged(fd, &stats, into);
    if (fd >= 0) close(fd);
  }
  errno = EINVAL;
  if (!is_read) return result_of(env, -1);
  const double found[FILE_NUMBERS] = {stats.st_mode,         stats.st_uid,          stats.st_gid,
                                      stats.st_atim.tv_sec,  stats.st_atim.tv_nsec, stats.st_mtim.tv_sec,
                                      stats.st_mtim.tv_nsec, stats.st_ino};
  memcpy(numbers, found, sizeof found);
  return result_of(env, stats.st_size);
}

void export_file_calls(napi_env env, napi_value exports) {
  static const napi_property_descriptor methods[] = {
      EXPORT("dropCachedPages", js_drop_cached_pages),
      EXPORT("seekData", js_seek_data),
      EXPORT("listXattrs", js_list_xattrs),
      EXPORT("getXattr", js_get_xattr),
      EXPORT("setXattr", js_set_xattr),
      EXPORT("makeNode", js_make_node),
      EXPORT("setTimes", js_set_times),
      EXPORT("readPlainFile", js_read_plain_file),
      EXPORT("syncFilesystem", js_sync_filesystem),
      EXPORT("diskUnit", js_disk_unit),
  };
  napi_define_properties(env, exports, sizeof methods / sizeof *methods, methods);
}
