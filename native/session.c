/* Mounting, and the loop that reads requests whenever libuv finds the device readable. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

#include "addon.h"

/* How long to busy-wait for the next request. It usually comes at once, and not sleeping saves two context switches. */
#define SPIN_NS 50000
/* The loop returns to libuv after this long, so that timers and sockets are served too. */
#define SLICE_NS 2000000

/* From the kernel's protocol. libfuse before 3.17 does not know TMPFILE, whose body is that of a CREATE. */
#define OPCODE_INIT 26
#define OPCODE_CREATE 35
#define OPCODE_INTERRUPT 36
#define OPCODE_TMPFILE 51
/* In 64-bit words from the start of a request: its own number, and in an INTERRUPT that of the interrupted one. */
#define UNIQUE_AT 1
#define INTERRUPTED_AT 5
/* Some builds of libfuse 3.18 never answer STATX. An unknown request gets ENOSYS, and the kernel then does without. */
#define OPCODE_STATX 52
#define OPCODE_UNKNOWN 0

struct serving current;

/* A mount is never freed, since libuv and JavaScript may still point to it, and a child process may be reading the
 * list. */
struct mount {
  /* NULL once the mount is closed. */
  struct fuse_session *session;
  /* -1 once the mount is closed. */
  volatile int device;
  uv_poll_t poller;
  bool polling;
  napi_ref handler_ref;
  napi_async_context context;
  struct mount *next;
};

static struct mount *mounts, *last_served;
static napi_ref numbers_ref, input_ref;
static napi_value handler;
static char last_message[512];

static struct mount *mount_of(napi_env env, napi_value value) {
  struct mount *mount = NULL;
  napi_get_value_external(env, value, (void **)&mount);
  return mount;
}

struct fuse_session *session_of(napi_env env, napi_value mount) {
  return mount_of(env, mount)->session;
}

void close_devices(void) {
  for (const struct mount *mount = mounts; mount; mount = mount->next) close(mount->device);
}

static void remember_message(enum fuse_log_level level, const char *format, va_list arguments) {
  vsnprintf(last_message, sizeof last_message, format, arguments);
  last_message[strcspn(last_message, "\n")] = 0;
}

void deliver(enum op op, const char *name, const char *second_name) {
  napi_env env = current.env;
  napi_handle_scope scope;
  napi_value argv[3], result;
  size_t argc = 1;
  napi_open_handle_scope(env, &scope);
  napi_create_int32(env, op, &argv[0]);
  if (name) napi_create_string_latin1(env, name, NAPI_AUTO_LENGTH, &argv[argc++]);
  if (second_name) napi_create_string_latin1(env, second_name, NAPI_AUTO_LENGTH, &argv[argc++]);
  if (napi_call_function(env, handler, handler, argc, argv, NULL) == napi_pending_exception) {
    /* The exception goes to the process's 'uncaughtException' listener, with which the daemon logs its stack. */
    napi_get_and_clear_last_exception(env, &result);
    napi_fatal_exception(env, result);
  }
  /* Whatever went wrong above, the caller must not be left waiting. */
  if (current.request) fuse_reply_err(current.request, EIO);
  current.request = NULL;
  napi_close_handle_scope(env, scope);
}

static void stop_polling(struct mount *mount) {
  if (mount->polling) uv_close((uv_handle_t *)&mount->poller, NULL);
  mount->polling = false;
}

/* A flag of INIT, and the offset of the flags in its request and in its reply, in 32-bit words. */
#define HANDLE_KILLPRIV_V2 (1u << 28)
#define OFFERED_FLAGS 13
#define ACCEPTED_FLAGS 7

/*
 * Answers INIT, and accepts HANDLE_KILLPRIV_V2. Without that the kernel asks for `security.capability` before every
 * write, and the writer cannot prepare its next write while we store the last. libfuse knows the flag only from 3.17,
 * so its reply is caught in a pipe and amended. src/fs/privileges.ts does what the flag leaves to us.
 */
static void process_init(const struct mount *mount, const struct fuse_buf *request) {
  const int device = mount->device;
  const bool offered = ((uint32_t *)request->mem)[OFFERED_FLAGS] & HANDLE_KILLPRIV_V2;
  const int kept = offered ? fcntl(device, F_DUPFD_CLOEXEC, 0) : -1;
  int ends[2];
  const bool catching = kept >= 0 && pipe2(ends, O_CLOEXEC | O_NONBLOCK) == 0;
  if (catching) dup3(ends[1], device, O_CLOEXEC);
  fuse_session_process_buf(mount->session, request);
  if (catching) {
    dup3(kept, device, O_CLOEXEC);
    uint32_t reply[256];
    const ssize_t size = read(ends[0], reply, sizeof reply);
    if (size >= 4 * (ACCEPTED_FLAGS + 1)) reply[ACCEPTED_FLAGS] |= HANDLE_KILLPRIV_V2;
    /* A write can fail only if the mount has gone, which the next read reports. */
    if (size > 0) (void)!write(device, reply, size);
    close(ends[0]);
    close(ends[1]);
  }
  if (kept >= 0) close(kept);
}

static void serve(struct mount *mount) {
  /* While several mounts take turns, waiting for one would hold up the others. */
  const uint64_t start = uv_hrtime(), spin = mount == last_served ? SPIN_NS : 1;
  last_served = mount;
  for (uint64_t time = start, last = start; mount->polling && time - start < SLICE_NS && time - last < spin;) {
    const ssize_t size = read(mount->device, current.input, current.input_size);
    if (size > 0) {
      uint32_t *opcode = (uint32_t *)current.input + 1;
      if (*opcode == OPCODE_TMPFILE) *opcode = OPCODE_CREATE;
      if (*opcode == OPCODE_STATX) *opcode = OPCODE_UNKNOWN;
      const struct fuse_buf request = {.mem = current.input, .size = size};
      const bool interrupts = *opcode == OPCODE_INTERRUPT;
      current.numbers[IN_UNIQUE] = ((uint64_t *)current.input)[interrupts ? INTERRUPTED_AT : UNIQUE_AT];
      /* An interrupt takes no reply of its own. */
      if (interrupts) deliver(OP_INTERRUPT, NULL, NULL);
      else if (*opcode == OPCODE_INIT) process_init(mount, &request);
      else fuse_session_process_buf(mount->session, &request);
    } else if (errno != EAGAIN && errno != EINTR && errno != ENOENT) {
      stop_polling(mount);
      deliver(OP_UNMOUNTED, NULL, NULL);
    }
    time = uv_hrtime();
    if (size > 0) last = time;
  }
}

static void on_readable(uv_poll_t *handle, int status, int events) {
  struct mount *mount = handle->data;
  napi_env env = current.env;
  napi_handle_scope handles;
  napi_callback_scope callbacks;
  napi_open_handle_scope(env, &handles);
  napi_get_reference_value(env, mount->handler_ref, &handler);
  napi_open_callback_scope(env, handler, mount->context, &callbacks);
  /* libuv stops a watcher that reports an error, as it does on an unmount. Restart it, and let the read tell why. */
  if (status < 0) uv_poll_start(handle, UV_READABLE, on_readable);
  serve(mount);
  napi_close_callback_scope(env, callbacks);
  napi_close_handle_scope(env, handles);
}

static napi_value fail(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

/* mount(directory, options, numbers, input, handler): returns the mount. Every call must give the same two buffers. */
METHOD(js_mount) {
  ARGUMENTS(5);
  static char directory[8192], options[16384];
  size_t slots;
  napi_get_value_string_utf8(env, argv[0], directory, sizeof directory, NULL);
  napi_get_value_string_utf8(env, argv[1], options, sizeof options, NULL);
  current.env = env;
  current.numbers = bytes_of(env, argv[2], &slots);
  current.input = bytes_of(env, argv[3], &current.input_size);
  if (slots < SLOT_COUNT || current.input_size < MAX_WRITE + 4096) return fail(env, "a buffer is too small");

  char *words[] = {"flexfs", "-o", options};
  struct fuse_args args = FUSE_ARGS_INIT(3, words);
  strcpy(last_message, "fusermount3 refused");
  fuse_set_log_func(remember_message);
  struct fuse_session *session = fuse_session_new(&args, &operations, sizeof operations, NULL);
  fuse_opt_free_args(&args);
  if (!session) return fail(env, last_message);
  if (fuse_session_mount(session, directory) != 0) {
    fuse_session_destroy(session);
    return fail(env, last_message);
  }
  struct mount *mount = calloc(1, sizeof *mount);
  if (!mount) napi_fatal_error(NULL, 0, "out of memory", NAPI_AUTO_LENGTH);
  *mount = (struct mount){.session = session, .device = fuse_session_fd(session), .polling = true, .next = mounts};
  mounts = mount;

  /* A child that inherited the device would keep the mount hanging after we have died. */
  fcntl(mount->device, F_SETFD, FD_CLOEXEC);

  uv_loop_t *loop;
  napi_value result;
  if (!numbers_ref) napi_create_reference(env, argv[2], 1, &numbers_ref);
  if (!input_ref) napi_create_reference(env, argv[3], 1, &input_ref);
  napi_create_reference(env, argv[4], 1, &mount->handler_ref);
  napi_async_init(env, argv[4], argv[0], &mount->context);
  napi_get_uv_event_loop(env, &loop);
  uv_poll_init(loop, &mount->poller, mount->device);
  mount->poller.data = mount;
  uv_poll_start(&mount->poller, UV_READABLE, on_readable);
  napi_create_external(env, mount, NULL, NULL, &result);
  return result;
}

/*
 * close(mount, detach): closes the device. With `detach`, it also unmounts whatever is on the directory. No
 * invalidation may be in progress.
 */
METHOD(js_close) {
  ARGUMENTS(2);
  struct mount *mount = mount_of(env, argv[0]);
  bool detach = false;
  napi_get_value_bool(env, argv[1], &detach);
  stop_polling(mount);
  mount->device = -1;
  if (detach) fuse_session_unmount(mount->session);
  fuse_session_destroy(mount->session);
  mount->session = NULL;
  napi_delete_reference(env, mount->handler_ref);
  return NULL;
}

/* defer(): sets the current request aside and returns a token. `resume(mount, token)` makes it current again. */
METHOD(js_defer) {
  napi_value token;
  napi_create_external(env, current.request, NULL, NULL, &token);
  current.request = NULL;
  return token;
}

METHOD(js_resume) {
  ARGUMENTS(2);
  if (mount_of(env, argv[0])->polling) napi_get_value_external(env, argv[1], (void **)&current.request);
  return NULL;
}
