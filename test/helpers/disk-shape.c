/*
 * Preloaded into a program, to imitate filesystems that the tests cannot mount. For the paths under $SHAPE_ROOT, statfs
 * gives the type $SHAPE_TYPE, and a best size for writes that is $SHAPE_FACTOR times the size of a block, as virtiofs
 * does.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static long setting(const char *path, const char *name, long otherwise) {
  char real[PATH_MAX];
  const char *root = getenv("SHAPE_ROOT"), *value = getenv(name);
  const int is_under = root && realpath(path, real) && strncmp(real, root, strlen(root)) == 0;
  return is_under && value ? strtol(value, NULL, 0) : otherwise;
}

#define SHAPE(name, more)                              \
  int name(const char *path, struct name *disk) {      \
    if (REAL(name)(path, disk) != 0) return -1;        \
    disk->f_bsize *= setting(path, "SHAPE_FACTOR", 1); \
    more;                                              \
    return 0;                                          \
  }

SHAPE(statfs, disk->f_type = setting(path, "SHAPE_TYPE", disk->f_type))
SHAPE(statfs64, disk->f_type = setting(path, "SHAPE_TYPE", disk->f_type))
SHAPE(statvfs, )
SHAPE(statvfs64, )
