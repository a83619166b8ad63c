/*
 * Makes the kernel send inotify events for files that changed behind its back. It sends none for an invalidation, but
 * does for a change of time, which the daemon then ignores.
 *
 * A child process makes those calls. A thread that waited for its own process could not be killed.
 */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "addon.h"

#define PATIENCE_SECONDS 20

/* Follows no symlink and enters no other mount, so that no file outside the drive can be changed. */
static void touch(int top, dev_t device, char *path, const struct timespec times[2]) {
  int folder = dup(top);
  for (char *slash; folder >= 0 && (slash = strchr(path, '/')); path = slash + 1) {
    *slash = 0;
    const int next = openat(folder, path, O_PATH | O_DIRECTORY | O_NOFOLLOW);
    close(folder);
    folder = next;
  }
  struct stat found;
  if (fstatat(folder, path, &found, AT_SYMLINK_NOFOLLOW) == 0 && found.st_dev == device)
    utimensat(folder, path, times, AT_SYMLINK_NOFOLLOW);
  close(folder);
}

/* `paths` has the mount point, and then the paths under it. Each ends with a NUL. */
bool announce_changes(const char *paths, size_t size, struct timespec time) {
  const pid_t child = fork();
  if (child < 0) return false;
  if (child > 0) {
    while (waitpid(child, NULL, 0) < 0 && errno == EINTR) continue;
    return true;
  }
  /* With a device open here, its mount would hang if the daemon died. */
  close_devices();
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
  signal(SIGALRM, SIG_DFL);
  alarm(PATIENCE_SECONDS);
  /* A change of mtime alone gives IN_MODIFY. With atime it would give IN_ATTRIB, which editors ignore. */
  const struct timespec times[2] = {{0, UTIME_OMIT}, time};
  const int top = open(paths, O_PATH | O_DIRECTORY);
  struct stat root;
  if (fstat(top, &root) != 0) _exit(1);
  for (size_t at = strlen(paths) + 1; at < size;) {
    char *path = (char *)paths + at;
    at += strlen(path) + 1;
    touch(top, root.st_dev, path, times);
  }
  _exit(0);
}
