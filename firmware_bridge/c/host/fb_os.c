#define _GNU_SOURCE
#include "fb_os.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { NS_PER_SECOND = 1000000000 };

static int64_t failure(void) { return errno == EAGAIN || errno == EINTR ? 0 : -1; }

/* The terminal is set to VMIN = 1, so "nothing yet" is EAGAIN and only a hang-up reads as 0 bytes. */
static int64_t fd_read(fb_port *port, uint8_t *bytes, int64_t capacity)
{
    ssize_t size = read(((fb_fd_port *)port)->fd, bytes, (size_t)capacity);
    if (size < 0)
        return failure();
    return size > 0 ? size : -1;
}

static int64_t fd_write(fb_port *port, const uint8_t *bytes, int64_t size)
{
    ssize_t written = write(((fb_fd_port *)port)->fd, bytes, (size_t)size);
    return written < 0 ? failure() : written;
}

void fb_fd_port_init(fb_fd_port *port, int fd) { *port = (fb_fd_port){{fd_read, fd_write}, fd}; }

static int64_t system_now(fb_clock *clock)
{
    struct timespec now;
    (void)clock;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

static void system_sleep_until(fb_clock *clock, int64_t time)
{
    struct timespec until = {.tv_sec = time / NS_PER_SECOND, .tv_nsec = time % NS_PER_SECOND};
    (void)clock;
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
}

fb_clock *fb_system_clock(void)
{
    static fb_clock clock = {system_now, system_sleep_until};
    return &clock;
}

int64_t fb_clock_now(fb_clock *clock) { return clock->now(clock); }
void fb_clock_sleep_until(fb_clock *clock, int64_t time) { clock->sleep_until(clock, time); }

int64_t fb_load_acquire(const int64_t *address)
{
    return atomic_load_explicit((const _Atomic int64_t *)address, memory_order_acquire);
}

void fb_store_release(int64_t *address, int64_t value)
{
    atomic_store_explicit((_Atomic int64_t *)address, value, memory_order_release);
}

void fb_fence(void) { atomic_thread_fence(memory_order_seq_cst); }

/* Without MCL_FUTURE later allocations cannot fail on the limit; with MCL_ONFAULT nothing is read in now. */
int fb_lock_memory(void) { return mlockall(MCL_CURRENT | MCL_ONFAULT) == 0 ? 0 : errno; }

int fb_tighten_timers(void) { return prctl(PR_SET_TIMERSLACK, 1UL, 0UL, 0UL, 0UL) == 0 ? 0 : errno; }
