/* Everything that needs Linux or C11. */
#ifndef FB_OS_H
#define FB_OS_H

#include "fb_io.h"

typedef struct fb_fd_port {
    fb_port port;
    int fd; /* non-blocking; -1 once closed */
} fb_fd_port;

void fb_fd_port_init(fb_fd_port *port, int fd);

/* CLOCK_MONOTONIC. */
fb_clock *fb_system_clock(void);

int64_t fb_clock_now(fb_clock *clock);
void fb_clock_sleep_until(fb_clock *clock, int64_t time);

int64_t fb_load_acquire(const int64_t *address);
void fb_store_release(int64_t *address, int64_t value);
void fb_fence(void);

/* These return 0 or an errno. */
int fb_lock_memory(void);
int fb_tighten_timers(void);

#endif
