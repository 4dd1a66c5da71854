/* The host's driver for the native protocol. */
#ifndef FB_NATIVE_H
#define FB_NATIVE_H

#include "fb_driver.h"
#include "fb_protocol.h"
#include "fb_sync.h"

enum { FB_NATIVE_PENDING = 256 };

typedef struct fb_native_pending {
    int64_t sent_at;
    uint16_t sequence;
    uint8_t size; /* 0 for an unused entry */
} fb_native_pending;

typedef struct fb_native {
    fb_link link;
    fb_parser parser;
    fb_sync sync;
    fb_native_pending pending[FB_NATIVE_PENDING];
    uint16_t sequence; /* of the last request */
    uint16_t answered; /* of the last reply */

    /* Set after the handshake: for each axis of the device, its place in the link or -1, and whether to drive it. */
    uint8_t device_axes;
    int8_t place[FB_PROTOCOL_AXES];
    bool driven[FB_PROTOCOL_AXES];

    int64_t positions[FB_PROTOCOL_AXES]; /* wire positions, unwrapped */
    uint32_t attitude_time;
    bool greeted;   /* as far as we know, the device has not restarted since it answered HELLO */
    bool restarted; /* reported as a fault until this is cleared */

    /* The last reply, for the blocking calls. */
    uint8_t reply_type, reply_size;
    uint8_t reply[FB_MAX_FRAME];
} fb_native;

void fb_native_init(fb_native *native, fb_port *port, int64_t axis_count, int64_t baud);

/* Carry on from the sequence number that the device reported in INFO, forgetting all earlier requests. */
void fb_native_resume(fb_native *native, uint16_t sequence);

/* Send any request; its reply has come once `answered` equals `sequence`. Returns enum fb_link_status. */
int64_t fb_native_request(fb_native *native, int64_t now, uint8_t type, const uint8_t *payload, size_t size);

#endif
