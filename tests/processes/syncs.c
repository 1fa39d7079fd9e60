/* Preloaded by disks.rs. Logs each sync, and fails that of a directory with DIRECTORY_ERRNO if that is set.
 *
 * Renames do not go through libc. So the line for a directory says whether cursor.new is still in it. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

int fsync(int fd) {
    char link[64], path[4096] = "";
    struct stat file;
    const char *refusal = getenv("DIRECTORY_ERRNO");
    const char *when = faccessat(fd, "cursor.new", F_OK, 0) == 0 ? " before the rename" : "";
    if (refusal && fstat(fd, &file) == 0 && S_ISDIR(file.st_mode)) {
        errno = atoi(refusal);
        return -1;
    }
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0) fprintf(stderr, "sync %s%s\n", path, when);
    return 0;
}

int fdatasync(int fd) { return fsync(fd); }
