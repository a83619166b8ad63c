/*
 * Replies to the current request. A reply that hands the kernel a node or a file handle returns whether the kernel
 * accepted it.
 */
#include <errno.h>
#include <string.h>
#include <sys/uio.h>

#include "addon.h"

/* The st_blksize of every file, which programs take as the best size for a read or write. */
#define IO_SIZE 65536
#define MAX_PARTS 1000

enum open_flag { KEEP_CACHE = 1, CACHE_ENTRIES = 2, NO_FLUSH = 4, DIRECT = 8 };

/* Each request is answered once. After an unmount there is none to answer. */
#define TAKE_REQUEST()                  \
  fuse_req_t request = current.request; \
  current.request = NULL;               \
  if (!request) return NULL

static char entries[1 << 17];
static size_t entries_size;

static struct timespec time_at(enum slot slot) {
  return (struct timespec){current.numbers[slot], current.numbers[slot + 1]};
}

static struct fuse_entry_param entry_out(void) {
  const double *out = current.numbers;
  return (struct fuse_entry_param){
      .ino = out[OUT_NODE],
      .generation = out[OUT_GENERATION],
      .attr_timeout = out[OUT_ATTR_SECONDS],
      .entry_timeout = out[OUT_NAME_SECONDS],
      .attr =
          {
              .st_ino = (uint64_t)out[OUT_SPACE] << 32 | (uint64_t)out[OUT_INODE],
              .st_mode = out[OUT_MODE],
              .st_nlink = out[OUT_LINKS],
              .st_uid = out[OUT_UID],
              .st_gid = out[OUT_GID],
              .st_rdev = out[OUT_DEVICE],
              .st_size = out[OUT_SIZE],
              .st_blocks = out[OUT_BLOCKS],
              .st_blksize = IO_SIZE,
              .st_atim = time_at(OUT_ATIME),
              .st_mtim = time_at(OUT_MTIME),
              .st_ctim = time_at(OUT_CTIME),
          },
  };
}

static struct fuse_file_info file_out(napi_env env, napi_value *argv) {
  const int flags = number_of(env, argv[1]);
  struct fuse_file_info file = {.fh = number_of(env, argv[0])};
  file.keep_cache = !!(flags & KEEP_CACHE);
  file.direct_io = !!(flags & DIRECT);
  file.cache_readdir = !!(flags & CACHE_ENTRIES);
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 11)
  file.noflush = !!(flags & NO_FLUSH);
#endif
  return file;
}

METHOD(js_reply_status) {
  ARGUMENTS(1);
  entries_size = 0;
  TAKE_REQUEST();
  fuse_reply_err(request, number_of(env, argv[0]));
  return NULL;
}

METHOD(js_reply_entry) {
  TAKE_REQUEST();
  const struct fuse_entry_param entry = entry_out();
  return boolean(env, fuse_reply_entry(request, &entry) == 0);
}

METHOD(js_reply_attributes) {
  TAKE_REQUEST();
  const struct fuse_entry_param entry = entry_out();
  fuse_reply_attr(request, &entry.attr, entry.attr_timeout);
  return NULL;
}

/* replyOpen(handle, flags) */
METHOD(js_reply_open) {
  ARGUMENTS(2);
  TAKE_REQUEST();
  const struct fuse_file_info file = file_out(env, argv);
  return boolean(env, fuse_reply_open(request, &file) == 0);
}

METHOD(js_reply_create) {
  ARGUMENTS(2);
  TAKE_REQUEST();
  const struct fuse_entry_param entry = entry_out();
  const struct fuse_file_info file = file_out(env, argv);
  return boolean(env, fuse_reply_create(request, &entry, &file) == 0);
}

/* replyData(parts): passes the parts to the kernel as an iovec, so nothing is copied here. */
METHOD(js_reply_data) {
  ARGUMENTS(1);
  TAKE_REQUEST();
  static struct iovec parts[MAX_PARTS];
  uint32_t count = 0;
  if (napi_get_array_length(env, argv[0], &count) != napi_ok || count > MAX_PARTS) {
    fuse_reply_err(request, EIO);
    return NULL;
  }
  for (uint32_t i = 0; i < count; i++) {
    napi_value part;
    napi_get_element(env, argv[0], i, &part);
    parts[i].iov_base = bytes_of(env, part, &parts[i].iov_len);
  }
  fuse_reply_iov(request, parts, count);
  return NULL;
}

#define REPLY_WITH_NUMBER(method, reply)     \
  METHOD(method) {                           \
    ARGUMENTS(1);                            \
    TAKE_REQUEST();                          \
    reply(request, number_of(env, argv[0])); \
    return NULL;                             \
  }

REPLY_WITH_NUMBER(js_reply_written, fuse_reply_write)
REPLY_WITH_NUMBER(js_reply_size, fuse_reply_xattr)
REPLY_WITH_NUMBER(js_reply_offset, fuse_reply_lseek)

/* replyUsage(totalBytes, freeBytes, files, freeFiles) */
METHOD(js_reply_usage) {
  ARGUMENTS(4);
  TAKE_REQUEST();
  const struct statvfs usage = {
      .f_bsize = 4096,
      .f_frsize = 4096,
      .f_blocks = number_of(env, argv[0]) / 4096,
      .f_bfree = number_of(env, argv[1]) / 4096,
      .f_bavail = number_of(env, argv[1]) / 4096,
      .f_files = number_of(env, argv[2]),
      .f_ffree = number_of(env, argv[3]),
      .f_namemax = 255,
  };
  fuse_reply_statfs(request, &usage);
  return NULL;
}

/* addEntry(name, position, room, plus): adds the entry laid out in the shared numbers, if it fits. */
METHOD(js_add_entry) {
  ARGUMENTS(4);
  char name[256];
  bool plus = false;
  napi_get_value_string_latin1(env, argv[0], name, sizeof name, NULL);
  napi_get_value_bool(env, argv[3], &plus);
  const off_t position = number_of(env, argv[1]);
  const size_t room = number_of(env, argv[2]);
  const size_t left = (room < sizeof entries ? room : sizeof entries) - entries_size;
  const struct fuse_entry_param entry = entry_out();
  char *at = entries + entries_size;
  const size_t size = plus ? fuse_add_direntry_plus(current.request, at, left, name, &entry, position)
                           : fuse_add_direntry(current.request, at, left, name, &entry.attr, position);
  if (size <= left) entries_size += size;
  return boolean(env, size <= left);
}

METHOD(js_reply_entries) {
  const size_t size = entries_size;
  entries_size = 0;
  TAKE_REQUEST();
  fuse_reply_buf(request, entries, size);
  return NULL;
}
