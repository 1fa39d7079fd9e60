/* Preloaded by disks.rs. Logs each sync and rename, and fails a directory's sync with DIRECTORY_ERRNO if that is set. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

int fsync(int fd) {
    char link[64], path[4096] = "";
    struct stat file;
    const char *refusal = getenv("DIRECTORY_ERRNO");
    if (refusal && fstat(fd, &file) == 0 && S_ISDIR(file.st_mode)) {
        errno = atoi(refusal);
        return -1;
    }
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0) fprintf(stderr, "sync %s\n", path);
    return 0;
}

int fdatasync(int fd) { return fsync(fd); }

int rename(const char *from, const char *to) {
    fprintf(stderr, "rename %s\n", to);
    return ((int (*)(const char *, const char *))dlsym(RTLD_NEXT, "rename"))(from, to);
}
