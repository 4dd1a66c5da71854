/* An estimate of a device's clock from timestamped exchanges.
 *
 * A pipelined loop knows well when it sent a request, but only to within a tick when the reply came. So the
 * shortest round trip ever seen, which the handshake times finely, gives the latency, and the quickest request
 * of each window gives the offset. Offset errors are slewed away, and their trend is the drift.
 */
#ifndef FB_SYNC_H
#define FB_SYNC_H

#include <stdbool.h>
#include <stdint.h>

typedef struct fb_exchange {
    int64_t sent_at;
    int64_t replied_after, replied_by;
    int64_t request_size, reply_size; /* bytes on the wire */
    uint32_t device_time;             /* microseconds, when the request had arrived */
} fb_exchange;

typedef struct fb_sync {
    int64_t byte_time; /* nominal at first; lowered if the link proves faster, as USB devices do */
    int64_t latency;   /* each way, on top of the bytes' time */
    int64_t host_anchor, device_anchor;
    double drift, slew; /* the device's clock runs at 1 + drift + slew */
    int64_t window, window_start, least_error;
    int64_t observed_at, prompt_at; /* the last exchange, and the last that was not delayed */
    int64_t agreed_at; /* when a request was last not dated before it could have arrived */
    int64_t mildest;   /* the least that has been wrong with those since */
    bool running;
} fb_sync;

void fb_sync_init(fb_sync *sync, int64_t byte_time);

/* Forget the offset, as after a reset of the device. */
void fb_sync_restart(fb_sync *sync);

void fb_sync_observe(fb_sync *sync, const fb_exchange *exchange);

uint32_t fb_sync_device_time(const fb_sync *sync, int64_t host_time);

/* `near` is any host time within half an hour of the answer. */
int64_t fb_sync_host_time(const fb_sync *sync, uint32_t device_time, int64_t near);

#endif
