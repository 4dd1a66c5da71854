/* What the drivers of bus servos share: dating replies, latching faults, and switching torque safely.
 *
 * These protocols have no sequence number, so each poll is given one of a few tags that its reply gives away:
 * a length or an address. A tag is not used again until a later one has been answered. On a wire that keeps
 * bytes in order, a reply is therefore never dated later than its request, however long it took.
 */
#ifndef FB_POLLED_H
#define FB_POLLED_H

#include <stdbool.h>

#include "fb_driver.h"

enum { FB_POLL_TAGS = 6, FB_POLLED_INPUT = 1024 };

/* Vendor codes for what the driver itself notices. They lie above every vendor's own. */
enum fb_host_code {
    FB_HOST_RESET = 256,
    FB_HOST_WATCHDOG,
    FB_HOST_DROPPED,
    FB_HOST_JUMP,
    FB_HOST_BAD_SETPOINT,
    FB_HOST_OUT_OF_RANGE,
    FB_HOST_UNTIMELY
};

enum fb_action {
    FB_ACTION_NONE,
    FB_ACTION_SWITCH_OFF,
    FB_ACTION_SWITCH_ON, /* and send the setpoint */
    FB_ACTION_FOLLOW
};

typedef struct fb_polled_axis {
    uint8_t id;
    bool encoder_only, configured;
    bool starting, running; /* asked to switch on; seen to be on since */
    int64_t answered;       /* the last poll that this axis answered */
    int64_t started;        /* the first poll after it was asked to switch on */
    int64_t commanded;      /* the poll that went with its last setpoint */
    int64_t fault, code;    /* latched */
    double min_position, max_position;
    bool positioned; /* its last setpoint was a position, */
    double position; /* namely this one */
    bool holding;    /* it was found on, and its next setpoint takes over from this target */
    double held_position, held_torque;
    double position_offset, torque_offset; /* what is left of the difference */
} fb_polled_axis;

/* The size of the sound frame that `bytes` start with; 0 if more must come first; -1 if none starts there. */
typedef int64_t (*fb_framer)(const uint8_t *bytes, int64_t size, int64_t longest);

typedef struct fb_polled fb_polled;

typedef struct fb_dialect {
    fb_driver driver; /* its `send` takes NULL for a poll without commands */
    fb_framer frame;
    void (*handle)(fb_polled *bus, int64_t now, const uint8_t *frame, int64_t size);
    int64_t modes; /* a bit for each enum fb_mode */
} fb_dialect;

/* A driver's own struct starts with one of these. */
struct fb_polled {
    fb_link link;
    const fb_dialect *dialect;
    fb_polled_axis axes[FB_LINK_AXES];
    int64_t asked, answered; /* polls are numbered from 1 */
    int64_t sampled_at[FB_POLL_TAGS];
    int64_t latency, period, watchdog; /* ns */
    int64_t busy_until;                /* a half-duplex wire belongs to the servos until then */
    int64_t longest;                   /* frame that is worth waiting for */
    int64_t held;
    bool skipping;
    uint8_t input[FB_POLLED_INPUT];
};

void fb_polled_init(fb_polled *bus, const fb_dialect *dialect, fb_port *port, int64_t axis_count, int64_t baud);
void fb_polled_decode(fb_link *link, int64_t now, const uint8_t *bytes, int64_t size);

/* True when no tag is free, so that the last poll has to be repeated. */
bool fb_polled_stalled(const fb_polled *bus);
/* Returns the tag for a poll that the devices will see at `sampled_at`. */
int fb_polled_ask(fb_polled *bus, int64_t sampled_at);
/* Returns the axis that a reply is news from, having dated its feedback; or -1, having counted it as late. */
int fb_polled_accept(fb_polled *bus, int64_t now, int id, int64_t tag);
/* Complete an axis's feedback with the state that its device reports. */
void fb_polled_publish(fb_polled *bus, int index, bool enabled, int64_t fault, int64_t code);

/* True once an axis has been asked to switch on, until it is off or its faults are cleared. */
bool fb_polled_driven(const fb_polled_axis *axis);
/* True when an axis's feedback is too old to say where a moving shaft is. */
bool fb_polled_silent(const fb_polled *bus, int index, int64_t now);

/* The first fault is the one that is kept. */
void fb_polled_latch(fb_polled_axis *axis, int64_t fault, int64_t code);
void fb_polled_note_reset(fb_polled *bus, int index);

/* The command as it will be `delay` ns after `now`. One that makes no sense or is stale latches a fault. */
fb_command fb_polled_setpoint(fb_polled *bus, int index, int64_t now, int64_t delay, const fb_command *command);
/* What to send for a setpoint. That is kept within the position limits, or becomes a brake if it is faulty. */
enum fb_action fb_polled_decide(fb_polled *bus, int index, int64_t now, fb_command *setpoint);
/* Lead from the target that a device was holding over to the setpoints, so that a takeover is no step. */
void fb_polled_blend(fb_polled *bus, int index, double *position, double *torque);

/* Little-endian integers. */
int64_t fb_load_signed(const uint8_t *bytes, int size);
int64_t fb_load_unsigned(const uint8_t *bytes, int size);
uint8_t *fb_store(uint8_t *bytes, int64_t value, int size);

#endif
