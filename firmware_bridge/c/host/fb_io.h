/* A clock and a port as tables of functions, so that a simulator can stand in for the operating system. */
#ifndef FB_IO_H
#define FB_IO_H

#include <stdint.h>

/* An implementation puts one of these first in a struct of its own. Times are nanoseconds. */
typedef struct fb_clock {
    int64_t (*now)(struct fb_clock *clock);
    void (*sleep_until)(struct fb_clock *clock, int64_t time);
} fb_clock;

/* Neither call blocks. Each returns the number of bytes moved, or -1 once the port is gone. */
typedef struct fb_port {
    int64_t (*read)(struct fb_port *port, uint8_t *bytes, int64_t capacity);
    int64_t (*write)(struct fb_port *port, const uint8_t *bytes, int64_t size);
} fb_port;

#endif
