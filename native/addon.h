/*
 * Shared declarations of the Node-API addon. The addon serves libfuse 3's low-level API on the JavaScript thread, for
 * any number of mounts, and has native versions of a few hot loops.
 */
#pragma once

#include <fuse_lowlevel.h>
#include <node_api.h>
#include <stdbool.h>

/* Requests, as src/fuse/libfuse3/addon.ts numbers them. */
enum op {
  OP_UNMOUNTED,
  OP_INIT,
  OP_LOOKUP,
  OP_FORGET,
  OP_GETATTR,
  OP_SETATTR,
  OP_READLINK,
  OP_MKNOD,
  OP_SYMLINK,
  OP_UNLINK,
  OP_RMDIR,
  OP_RENAME,
  OP_LINK,
  OP_OPEN,
  OP_CREATE,
  OP_READ,
  OP_WRITE,
  OP_FLUSH,
  OP_RELEASE,
  OP_FSYNC,
  OP_OPENDIR,
  OP_READDIR,
  OP_FSYNCDIR,
  OP_STATFS,
  OP_SETXATTR,
  OP_GETXATTR,
  OP_LISTXATTR,
  OP_REMOVEXATTR,
  OP_FALLOCATE,
  OP_COPY,
  OP_LSEEK,
  OP_INTERRUPT,
};

/*
 * Indexes into the Float64Array through which C and JavaScript pass numbers. The IN_ slots describe a request, and the
 * OUT_ slots its reply.
 */
enum slot {
  IN_NODE,
  IN_UID,
  IN_GID,
  IN_PID,
  IN_ARGS,
  /* The kernel's number for the request, by which an interrupt names it. */
  IN_UNIQUE = 15,
  OUT_NODE,
  OUT_SPACE,
  OUT_INODE,
  OUT_MODE,
  OUT_LINKS,
  OUT_UID,
  OUT_GID,
  OUT_DEVICE,
  OUT_SIZE,
  OUT_BLOCKS,
  OUT_ATIME,
  OUT_MTIME = OUT_ATIME + 2,
  OUT_CTIME = OUT_MTIME + 2,
  OUT_ATTR_SECONDS = OUT_CTIME + 2,
  OUT_NAME_SECONDS,
  OUT_GENERATION,
  SLOT_COUNT,
};

#define MAX_WRITE (1 << 20)

/* Requests are served one at a time, so all mounts share this. */
struct serving {
  napi_env env;
  /* The request that the next reply answers. */
  fuse_req_t request;
  double *numbers;
  /* JavaScript's buffer, into which requests are read. */
  char *input;
  size_t input_size;
};

extern struct serving current;
extern const struct fuse_lowlevel_ops operations;

/* Hands the current request to JavaScript. Either name may be NULL. */
void deliver(enum op op, const char *name, const char *second_name);

/* The session of a mount that `js_mount` has returned. */
struct fuse_session *session_of(napi_env env, napi_value mount);

/* Closes the device of every mount. Only for a child process. */
void close_devices(void);

/* Makes a change of time to each path under the mount, from a child process. See announce.c. */
bool announce_changes(const char *paths, size_t size, struct timespec time);

#define EXPORT(name, function) \
  { name, NULL, function, NULL, NULL, NULL, napi_enumerable, NULL }
#define METHOD(name) napi_value name(napi_env env, napi_callback_info info)
#define ARGUMENTS(count)  \
  napi_value argv[count]; \
  size_t argc = count;    \
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL)

static inline double number_of(napi_env env, napi_value value) {
  double number = 0;
  napi_get_value_double(env, value, &number);
  return number;
}

static inline napi_value boolean(napi_env env, bool value) {
  napi_value result;
  napi_get_boolean(env, value, &result);
  return result;
}

static inline void *bytes_of(napi_env env, napi_value array, size_t *length) {
  void *data = NULL;
  *length = 0;
  napi_get_typedarray_info(env, array, NULL, length, &data, NULL, NULL);
  return data;
}

void export_field_loops(napi_env env, napi_value exports);
void export_file_calls(napi_env env, napi_value exports);

METHOD(js_mount);
METHOD(js_close);
METHOD(js_defer);
METHOD(js_resume);
METHOD(js_reply_status);
METHOD(js_reply_entry);
METHOD(js_reply_attributes);
METHOD(js_reply_open);
METHOD(js_reply_create);
METHOD(js_reply_data);
METHOD(js_reply_written);
METHOD(js_reply_size);
METHOD(js_reply_offset);
METHOD(js_reply_usage);
METHOD(js_add_entry);
METHOD(js_reply_entries);
METHOD(js_invalidate);
METHOD(js_invalidate_range);
METHOD(js_expire_all_names);
METHOD(js_announce);
METHOD(js_next_boundary);
METHOD(js_hash_chunks);
METHOD(js_hash_piece);
METHOD(js_start_fetching);
METHOD(js_stop_fetching);
METHOD(js_submit_fetches);
METHOD(js_await_fetch);
METHOD(js_make_gcm_key);
METHOD(js_seal_gcm);
METHOD(js_open_gcm);
