/* Stands in for a suspended host. Preloaded into a process, it leaves the time for which that was
 * stopped out of CLOCK_MONOTONIC, as Linux does with a sleep, and leaves the other clocks alone. */
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* A node reads its clock every second, so only a stop makes a longer pause. */
#define LONGEST_PAUSE 5

static time_t last, slept;

int clock_gettime(clockid_t clock, struct timespec *now) {
    int outcome = syscall(SYS_clock_gettime, clock, now);
    if (outcome == 0 && clock == CLOCK_MONOTONIC) {
        if (last != 0 && now->tv_sec - last > LONGEST_PAUSE) slept += now->tv_sec - last - 1;
        last = now->tv_sec;
        now->tv_sec -= slept;
    }
    return outcome;
}
