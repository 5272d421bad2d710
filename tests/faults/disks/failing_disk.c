/* Preloaded, it fails the Nth write, sync or rename below one folder, SQLite's too. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

char failing_folder[4096];
_Atomic int calls_left; /* The call that takes this from one to zero fails. */

static int fails(const char *path) {
    size_t length = strlen(failing_folder);
    return length && !strncmp(path, failing_folder, length) && calls_left > 0 && --calls_left == 0;
}

static int fails_on(int file) {
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return calls_left > 0 && readlink(link, path, sizeof path - 1) > 0 && fails(path);
}

#define STAND_IN(type, name, parameters, arguments, condition, error)  \
    type name parameters {                                             \
        if (condition) {                                               \
            errno = error;                                             \
            return -1;                                                 \
        }                                                              \
        return ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments; \
    }

STAND_IN(ssize_t, write, (int file, const void *data, size_t size), (file, data, size), fails_on(file), ENOSPC)
STAND_IN(ssize_t, pwrite64, (int file, const void *data, size_t size, off64_t at), (file, data, size, at), fails_on(file), ENOSPC)
STAND_IN(int, fsync, (int file), (file), fails_on(file), EIO)
STAND_IN(int, fdatasync, (int file), (file), fails_on(file), EIO)
STAND_IN(int, rename, (const char *old, const char *new), (old, new), fails(new), EIO)
