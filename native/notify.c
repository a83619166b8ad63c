/*
 * Invalidates the kernel's caches. The kernel may need our reply to a request before it can finish an invalidation, so
 * these calls run on libuv's thread pool and not on the JavaScript thread.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "addon.h"

/* From the kernel's protocol, Linux 6.16. libfuse has a call for it only from 3.18. */
#define NOTIFY_INC_EPOCH 8

struct job {
  napi_async_work work;
  napi_deferred done;
  struct fuse_session *session;
  bool succeeded;
  /* Pairs of a node and a name's length. The name is the next in `names`; length 0 invalidates the node itself. */
  double *targets;
  size_t target_count;
  char *names;
  /* Or else a range of one file's data. */
  fuse_ino_t node;
  off_t offset, length;
  /* Or else paths in `names` to announce, and the time that marks an announcement. */
  size_t names_size;
  struct timespec time;
};

static void invalidate(napi_env env, void *data) {
  struct job *job = data;
  const char *name = job->names;
  for (size_t i = 0; i + 1 < job->target_count; i += 2) {
    const fuse_ino_t node = job->targets[i];
    const size_t length = job->targets[i + 1];
    const int error = length == 0 ? fuse_lowlevel_notify_inval_inode(job->session, node, 0, 0)
                                  : fuse_lowlevel_notify_inval_entry(job->session, node, name, length);
    /* These errors mean that the mount is gone, and libfuse logs each one. Others mean that nothing was cached. */
    if (error == -EINVAL || error == -ENODEV) break;
    if (length > 0) name += length + 1;
  }
  job->succeeded = true;
}

static void invalidate_range(napi_env env, void *data) {
  struct job *job = data;
  fuse_lowlevel_notify_inval_inode(job->session, job->node, job->offset, job->length);
  job->succeeded = true;
}

static void expire_all_names(napi_env env, void *data) {
  const struct {
    uint32_t length;
    int32_t code;
    uint64_t unique;
  } message = {sizeof message, NOTIFY_INC_EPOCH, 0};
  ((struct job *)data)->succeeded = write(fuse_session_fd(((struct job *)data)->session), &message, sizeof message) > 0;
}

static void announce(napi_env env, void *data) {
  struct job *job = data;
  job->succeeded = announce_changes(job->names, job->names_size, job->time);
}

static void finish(napi_env env, napi_status status, void *data) {
  struct job *job = data;
  napi_resolve_deferred(env, job->done, boolean(env, job->succeeded));
  napi_delete_async_work(env, job->work);
  free(job->targets);
  free(job->names);
  free(job);
}

static void *copy_of(const void *data, size_t size) {
  void *copy = calloc(1, size + 1);
  if (!copy) napi_fatal_error(NULL, 0, "out of memory", NAPI_AUTO_LENGTH);
  return size > 0 ? memcpy(copy, data, size) : copy;
}

static napi_value start(napi_env env, napi_value mount, struct job details, napi_async_execute_callback run) {
  details.session = session_of(env, mount);
  struct job *job = copy_of(&details, sizeof details);
  napi_value promise, label;
  napi_create_promise(env, &job->done, &promise);
  napi_create_string_latin1(env, "flexfs notify", NAPI_AUTO_LENGTH, &label);
  napi_create_async_work(env, NULL, label, run, finish, job, &job->work);
  napi_queue_async_work(env, job->work);
  return promise;
}

/* invalidate(mount, targets, names): each name ends with a NUL. */
METHOD(js_invalidate) {
  ARGUMENTS(3);
  struct job job = {0};
  size_t names_size;
  const void *targets = bytes_of(env, argv[1], &job.target_count);
  const void *names = bytes_of(env, argv[2], &names_size);
  job.targets = copy_of(targets, job.target_count * sizeof(double));
  job.names = copy_of(names, names_size);
  return start(env, argv[0], job, invalidate);
}

/* invalidateRange(mount, node, offset, length) */
METHOD(js_invalidate_range) {
  ARGUMENTS(4);
  const struct job job = {
      .node = number_of(env, argv[1]), .offset = number_of(env, argv[2]), .length = number_of(env, argv[3])};
  return start(env, argv[0], job, invalidate_range);
}

METHOD(js_expire_all_names) {
  ARGUMENTS(1);
  return start(env, argv[0], (struct job){0}, expire_all_names);
}

/* announce(mount, paths, seconds, nanoseconds) */
METHOD(js_announce) {
  ARGUMENTS(4);
  struct job job = {.time = {number_of(env, argv[2]), number_of(env, argv[3])}};
  const void *paths = bytes_of(env, argv[1], &job.names_size);
  job.names = copy_of(paths, job.names_size);
  return start(env, argv[0], job, announce);
}
