/* libfuse's callbacks. Each only copies its arguments into the shared numbers and calls JavaScript. */
#include <string.h>
#include <sys/stat.h>

#include "addon.h"

static void begin(fuse_req_t request, fuse_ino_t node, const double *arguments, size_t size) {
  const struct fuse_ctx *caller = fuse_req_ctx(request);
  double *numbers = current.numbers;
  numbers[IN_NODE] = node;
  numbers[IN_UID] = caller->uid;
  numbers[IN_GID] = caller->gid;
  numbers[IN_PID] = caller->pid;
  memcpy(numbers + IN_ARGS, arguments, size);
  current.request = request;
}

#define FORWARD(op, name, second_name, ...)        \
  do {                                             \
    const double arguments[] = {__VA_ARGS__};      \
    begin(req, node, arguments, sizeof arguments); \
    deliver(op, name, second_name);                \
  } while (0)

#define REQUEST fuse_req_t req, fuse_ino_t node
#define FILE_INFO struct fuse_file_info *file
#define UMASK fuse_req_ctx(req)->umask

/* The kernel's flags that ask us to clear setuid and setgid bits. libfuse drops them, so they are read from the
 * request. */
#define HEADER_WORDS 10
static bool has_flag(int word, int bit) { return ((uint32_t *)current.input)[HEADER_WORDS + word] >> bit & 1; }
#define SETATTR_CLEARS_SETID has_flag(0, 11)
#define WRITE_CLEARS_SETID has_flag(5, 2)

static void on_init(void *data, struct fuse_conn_info *connection) {
  /* The first HANDLE_KILLPRIV does not say when a caller may keep setuid bits. We tell the kernel when data is stale.
   */
  connection->want &= ~(FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_SPLICE_READ);
  /* With asynchronous direct I/O, the kernel would send no fsync after a write with O_DIRECT and O_DSYNC. */
  connection->want &= ~FUSE_CAP_ASYNC_DIO;
  connection->want |= connection->capable & (FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPORT_SUPPORT);
  /* A folder's default ACL overrules the umask, so the kernel must not apply that. */
  connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK);
  connection->max_write = MAX_WRITE;
  connection->time_gran = 1;
  current.numbers[IN_ARGS] = connection->proto_minor;
  deliver(OP_INIT, NULL, NULL);
}

static void on_forget(REQUEST, uint64_t count) {
  current.numbers[IN_NODE] = node;
  current.numbers[IN_ARGS] = count;
  deliver(OP_FORGET, NULL, NULL);
  fuse_reply_none(req);
}

static void on_setattr(REQUEST, struct stat *to, int which, FILE_INFO) {
  FORWARD(OP_SETATTR, NULL, NULL, which, file ? file->fh : 0, to->st_mode, to->st_uid, to->st_gid, to->st_size,
          to->st_atim.tv_sec, to->st_atim.tv_nsec, to->st_mtim.tv_sec, to->st_mtim.tv_nsec, SETATTR_CLEARS_SETID);
}

static void on_lookup(REQUEST, const char *name) { FORWARD(OP_LOOKUP, name, NULL, 0); }
static void on_getattr(REQUEST, FILE_INFO) { FORWARD(OP_GETATTR, NULL, NULL, 0); }
static void on_readlink(REQUEST) { FORWARD(OP_READLINK, NULL, NULL, 0); }
static void on_mknod(REQUEST, const char *name, mode_t mode, dev_t device) {
  FORWARD(OP_MKNOD, name, NULL, mode, device, UMASK);
}
static void on_mkdir(REQUEST, const char *name, mode_t mode) {
  FORWARD(OP_MKNOD, name, NULL, mode | S_IFDIR, 0, UMASK);
}
static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t node, const char *name) {
  FORWARD(OP_SYMLINK, name, target, 0);
}
static void on_unlink(REQUEST, const char *name) { FORWARD(OP_UNLINK, name, NULL, 0); }
static void on_rmdir(REQUEST, const char *name) { FORWARD(OP_RMDIR, name, NULL, 0); }
static void on_rename(REQUEST, const char *name, fuse_ino_t parent, const char *new_name, unsigned flags) {
  FORWARD(OP_RENAME, name, new_name, parent, flags);
}
static void on_link(REQUEST, fuse_ino_t parent, const char *name) { FORWARD(OP_LINK, name, NULL, parent); }
static void on_open(REQUEST, FILE_INFO) { FORWARD(OP_OPEN, NULL, NULL, file->flags); }
static void on_create(REQUEST, const char *name, mode_t mode, FILE_INFO) {
  FORWARD(OP_CREATE, name, NULL, file->flags, mode, UMASK);
}
static void on_read(REQUEST, size_t size, off_t offset, FILE_INFO) {
  FORWARD(OP_READ, NULL, NULL, file->fh, offset, size);
}
static void on_write(REQUEST, const char *data, size_t size, off_t offset, FILE_INFO) {
  FORWARD(OP_WRITE, NULL, NULL, file->fh, offset, size, data - current.input, file->flags, file->writepage,
          WRITE_CLEARS_SETID);
}
static void on_flush(REQUEST, FILE_INFO) { FORWARD(OP_FLUSH, NULL, NULL, file->fh); }
static void on_release(REQUEST, FILE_INFO) { FORWARD(OP_RELEASE, NULL, NULL, file->fh); }
static void on_fsync(REQUEST, int data_only, FILE_INFO) { FORWARD(OP_FSYNC, NULL, NULL, file->fh); }
static void on_opendir(REQUEST, FILE_INFO) { FORWARD(OP_OPENDIR, NULL, NULL, 0); }
static void on_readdir(REQUEST, size_t size, off_t offset, FILE_INFO) {
  FORWARD(OP_READDIR, NULL, NULL, offset, size, false);
}
static void on_readdirplus(REQUEST, size_t size, off_t offset, FILE_INFO) {
  FORWARD(OP_READDIR, NULL, NULL, offset, size, true);
}
static void on_fsyncdir(REQUEST, int data_only, FILE_INFO) { FORWARD(OP_FSYNCDIR, NULL, NULL, 0); }
static void on_statfs(REQUEST) { FORWARD(OP_STATFS, NULL, NULL, 0); }
static void on_setxattr(REQUEST, const char *name, const char *value, size_t size, int flags) {
  FORWARD(OP_SETXATTR, name, NULL, value - current.input, size, flags);
}
static void on_getxattr(REQUEST, const char *name, size_t size) { FORWARD(OP_GETXATTR, name, NULL, size); }
static void on_listxattr(REQUEST, size_t size) { FORWARD(OP_LISTXATTR, NULL, NULL, size); }
static void on_removexattr(REQUEST, const char *name) { FORWARD(OP_REMOVEXATTR, name, NULL, 0); }
static void on_fallocate(REQUEST, int mode, off_t offset, off_t length, FILE_INFO) {
  FORWARD(OP_FALLOCATE, NULL, NULL, file->fh, offset, length, mode);
}
static void on_copy(REQUEST, off_t offset, FILE_INFO, fuse_ino_t to_node, off_t to_offset, struct fuse_file_info *to,
                    size_t length, int flags) {
  FORWARD(OP_COPY, NULL, NULL, file->fh, offset, to->fh, to_offset, length);
}
static void on_lseek(REQUEST, off_t offset, int whence, FILE_INFO) {
  FORWARD(OP_LSEEK, NULL, NULL, file->fh, offset, whence);
}

/* With no lock callbacks, the kernel keeps POSIX locks and flock itself. */
const struct fuse_lowlevel_ops operations = {
    .init = on_init,
    .lookup = on_lookup,
    .forget = on_forget,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .readlink = on_readlink,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .symlink = on_symlink,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,
    .link = on_link,
    .open = on_open,
    .create = on_create,
    .read = on_read,
    .write = on_write,
    .flush = on_flush,
    .release = on_release,
    .fsync = on_fsync,
    .opendir = on_opendir,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .fsyncdir = on_fsyncdir,
    .statfs = on_statfs,
    .setxattr = on_setxattr,
    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .removexattr = on_removexattr,
    .fallocate = on_fallocate,
    .copy_file_range = on_copy,
    .lseek = on_lseek,
};
