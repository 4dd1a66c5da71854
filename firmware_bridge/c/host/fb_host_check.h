/* The device library's encoder check, for a host's loop. Compiled Python passes only addresses and 8-byte fields. */
#ifndef FB_HOST_CHECK_H
#define FB_HOST_CHECK_H

#include "fb_encoder_check.h"

typedef struct fb_host_check {
    /* As in fb_encoder_sample. */
    double dt, delay, step, error, demand, reference_speed, speed;
    int64_t fresh, knocked;
    int64_t restart, request; /* set to forget the test under way, or to ask for one; cleared when taken */
    double interval;          /* s without a change, after which a test begins in any case; 0 for never */
    double share;             /* the result */
    fb_encoder_check check;
} fb_host_check;

/* Returns an enum fb_encoder_verdict. */
int64_t fb_host_check_step(fb_host_check *host);

#endif
