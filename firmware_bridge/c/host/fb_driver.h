/* What a protocol's driver implements, and what the link does for it. */
#ifndef FB_DRIVER_H
#define FB_DRIVER_H

#include "fb_io.h"
#include "fb_link.h"

enum { FB_LINK_AXES = 16, FB_LONGEST_WRITE = 4096, FB_TRAFFIC_SLOTS = 8192, FB_TRAFFIC_BYTES = 118 };

typedef struct fb_driver {
    /* Take bytes from the wire, in pieces of any size, and update the link's feedback and statistics. */
    void (*decode)(fb_link *link, int64_t now, const uint8_t *bytes, int64_t size);
    /* Encode one cycle and pass it to fb_link_write. Returns enum fb_link_status. */
    int64_t (*send)(fb_link *link, int64_t now, const fb_command *commands);
} fb_driver;

/* The link counts bytes and refused writes; the driver counts the rest. */
typedef struct fb_statistics {
    int64_t bytes_sent, bytes_received, writes_refused;
    int64_t frames_sent, frames_received;
    int64_t crc_errors; /* or damaged in any other way */
    int64_t echoes;
    int64_t late_frames; /* duplicated, overtaken, or answering no recent request */
    int64_t rejected;    /* requests that the device understood and did not carry out */
    int64_t resets;
} fb_statistics;

typedef struct fb_traffic {
    int64_t time;
    uint8_t sent, size;
    uint8_t bytes[FB_TRAFFIC_BYTES];
} fb_traffic;

/* A driver's own struct starts with one of these, zeroed. */
struct fb_link {
    const fb_driver *driver;
    fb_port *port;
    fb_clock *clock; /* if set, arrivals are timed by it, which holds even if the caller's `now` is stale */
    int64_t axis_count;
    int64_t byte_time; /* ns on the wire */
    int64_t polled_at; /* the previous receive: what is being decoded arrived between then and now */
    fb_feedback feedback[FB_LINK_AXES];
    fb_attitude attitude;
    fb_statistics statistics;
    int64_t unsent_size; /* the end of a write that the port took only part of */
    uint8_t unsent[FB_LONGEST_WRITE];
    int64_t traffic_count; /* slots ever filled */
    fb_traffic traffic[FB_TRAFFIC_SLOTS];
};

void fb_link_init(fb_link *link, const fb_driver *driver, fb_port *port, int64_t axis_count, int64_t baud);

/* Raw bytes, logged and counted. Writing returns enum fb_link_status; reading a size, or -1 if unplugged.
 * A write that has begun is finished before the next, lest half a frame and what follows pass for a whole one. */
int64_t fb_link_write(fb_link *link, int64_t now, const uint8_t *bytes, int64_t size);
int64_t fb_link_read(fb_link *link, int64_t now, uint8_t *bytes, int64_t capacity);

#endif
