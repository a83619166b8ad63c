/* Mounting, and the loop that reads requests whenever libuv finds the device readable. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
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

struct mount the_mount;

static uv_poll_t poller;
static bool polling;
static napi_ref handler_ref, numbers_ref, input_ref;
static napi_async_context context;
static napi_value handler;
static char last_message[512];

static void remember_message(enum fuse_log_level level, const char *format, va_list arguments) {
  vsnprintf(last_message, sizeof last_message, format, arguments);
  last_message[strcspn(last_message, "\n")] = 0;
}

void deliver(enum op op, const char *name, const char *second_name) {
  napi_env env = the_mount.env;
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
  if (the_mount.request) fuse_reply_err(the_mount.request, EIO);
  the_mount.request = NULL;
  napi_close_handle_scope(env, scope);
}

static void stop_polling(void) {
  if (polling) uv_close((uv_handle_t *)&poller, NULL);
  polling = false;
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
static void process_init(const struct fuse_buf *request) {
  const int device = fuse_session_fd(the_mount.session);
  const bool offered = ((uint32_t *)request->mem)[OFFERED_FLAGS] & HANDLE_KILLPRIV_V2;
  const int kept = offered ? fcntl(device, F_DUPFD_CLOEXEC, 0) : -1;
  int ends[2];
  const bool catching = kept >= 0 && pipe2(ends, O_CLOEXEC | O_NONBLOCK) == 0;
  if (catching) dup3(ends[1], device, O_CLOEXEC);
  fuse_session_process_buf(the_mount.session, request);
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

static void serve(void) {
  const uint64_t start = uv_hrtime();
  for (uint64_t time = start, last = start; polling && time - start < SLICE_NS && time - last < SPIN_NS;) {
    const ssize_t size = read(fuse_session_fd(the_mount.session), the_mount.input, the_mount.input_size);
    if (size > 0) {
      uint32_t *opcode = (uint32_t *)the_mount.input + 1;
      if (*opcode == OPCODE_TMPFILE) *opcode = OPCODE_CREATE;
      if (*opcode == OPCODE_STATX) *opcode = OPCODE_UNKNOWN;
      const struct fuse_buf request = {.mem = the_mount.input, .size = size};
      const bool interrupts = *opcode == OPCODE_INTERRUPT;
      the_mount.numbers[IN_UNIQUE] = ((uint64_t *)the_mount.input)[interrupts ? INTERRUPTED_AT : UNIQUE_AT];
      /* An interrupt takes no reply of its own. */
      if (interrupts) deliver(OP_INTERRUPT, NULL, NULL);
      else if (*opcode == OPCODE_INIT) process_init(&request);
      else fuse_session_process_buf(the_mount.session, &request);
    } else if (errno != EAGAIN && errno != EINTR && errno != ENOENT) {
      stop_polling();
      deliver(OP_UNMOUNTED, NULL, NULL);
    }
    time = uv_hrtime();
    if (size > 0) last = time;
  }
}

static void on_readable(uv_poll_t *handle, int status, int events) {
  napi_env env = the_mount.env;
  napi_handle_scope handles;
  napi_callback_scope callbacks;
  napi_open_handle_scope(env, &handles);
  napi_get_reference_value(env, handler_ref, &handler);
  napi_open_callback_scope(env, handler, context, &callbacks);
  /* libuv stops a watcher that reports an error, as it does on an unmount. Restart it, and let the read tell why. */
  if (status < 0) uv_poll_start(&poller, UV_READABLE, on_readable);
  serve();
  napi_close_callback_scope(env, callbacks);
  napi_close_handle_scope(env, handles);
}

static napi_value fail(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

/* mount(directory, options, numbers, input, handler) */
METHOD(js_mount) {
  ARGUMENTS(5);
  static char directory[8192], options[16384];
  size_t slots;
  if (the_mount.session) return fail(env, "this process has had a mount already");
  napi_get_value_string_utf8(env, argv[0], directory, sizeof directory, NULL);
  napi_get_value_string_utf8(env, argv[1], options, sizeof options, NULL);
  the_mount.env = env;
  the_mount.numbers = bytes_of(env, argv[2], &slots);
  the_mount.input = bytes_of(env, argv[3], &the_mount.input_size);
  if (slots < SLOT_COUNT || the_mount.input_size < MAX_WRITE + 4096) return fail(env, "a buffer is too small");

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
  the_mount.session = session;

  /* A child that inherited the device would keep the mount hanging after we have died. */
  const int device = fuse_session_fd(session);
  fcntl(device, F_SETFD, FD_CLOEXEC);

  uv_loop_t *loop;
  napi_create_reference(env, argv[2], 1, &numbers_ref);
  napi_create_reference(env, argv[3], 1, &input_ref);
  napi_create_reference(env, argv[4], 1, &handler_ref);
  napi_async_init(env, argv[4], argv[0], &context);
  napi_get_uv_event_loop(env, &loop);
  uv_poll_init(loop, &poller, device);
  uv_poll_start(&poller, UV_READABLE, on_readable);
  polling = true;
  return NULL;
}

/*
 * close(detach): closes the device. With `detach`, it also unmounts whatever is on the directory. No invalidation may
 * be in progress.
 */
METHOD(js_close) {
  ARGUMENTS(1);
  bool detach = false;
  napi_get_value_bool(env, argv[0], &detach);
  stop_polling();
  if (detach) fuse_session_unmount(the_mount.session);
  else close(fuse_session_fd(the_mount.session));
  return NULL;
}

/* defer(): sets the current request aside and returns a token. `resume(token)` makes it current again. */
METHOD(js_defer) {
  napi_value token;
  napi_create_external(env, the_mount.request, NULL, NULL, &token);
  the_mount.request = NULL;
  return token;
}

METHOD(js_resume) {
  ARGUMENTS(1);
  if (polling) napi_get_value_external(env, argv[0], (void **)&the_mount.request);
  return NULL;
}
