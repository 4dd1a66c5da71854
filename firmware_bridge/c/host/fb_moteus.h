/* The host's driver for mjbots moteus controllers, in the text lines of an fdcanusb or of their own UART.
 *
 * A cycle is one frame to each controller with a command and a query. A poll's tag is its source address.
 */
#ifndef FB_MOTEUS_H
#define FB_MOTEUS_H

#include "fb_polled.h"

enum {
    FB_MOTEUS_PAYLOAD = 64,
    FB_MOTEUS_LINE = 192,
    FB_MOTEUS_FIRST_SOURCE = 120,
    FB_MOTEUS_WANTS_REPLY = 0x8000,
    FB_MOTEUS_REGISTERS = 128
};

enum fb_moteus_mode {
    FB_MOTEUS_STOPPED = 0,
    FB_MOTEUS_FAULT = 1,
    FB_MOTEUS_STARTED = 5, /* the modes between a fault and this one lead from stopped to on, without torque */
    FB_MOTEUS_POSITION = 10,
    FB_MOTEUS_TIMEOUT = 11
};

enum fb_moteus_kind { FB_MOTEUS_DAMAGED, FB_MOTEUS_OK, FB_MOTEUS_ERROR, FB_MOTEUS_ECHO, FB_MOTEUS_RECEIVED };

typedef struct fb_moteus_frame {
    uint32_t id; /* source << 8 | destination */
    bool checksummed;
    int64_t size;
    uint8_t bytes[FB_MOTEUS_PAYLOAD];
    bool slow; /* to be sent at 1 Mbit/s throughout, without bit-rate switching */
} fb_moteus_frame;

/* The low registers of a reply, as the integers that were sent. */
typedef struct fb_moteus_reply {
    uint8_t width[FB_MOTEUS_REGISTERS]; /* in bytes; 0 if it is absent */
    int32_t value[FB_MOTEUS_REGISTERS];
    bool refused;
} fb_moteus_reply;

typedef struct fb_moteus_servo {
    double max_torque, working_speed;
    double last_velocity;          /* as known when the last setpoint was sent */
    double overtravel, braking;    /* rad and rad/s^2, for the stop before a position limit */
    uint32_t milliseconds;         /* of its clock, at the last reply */
    int64_t asked_at, answered_at; /* that clock was read between these times */
    int64_t mode;                  /* enum fb_moteus_mode, as last reported */
    bool releases;                 /* on a timeout */
    bool has_thermistor;           /* in the motor; the board's own temperature says nothing about the winding */

    /* A controller's position is a single-precision number. On an endless axis it is kept small by shifting it. */
    double shift_step;   /* rad; a shift is a multiple of this. 0 if the position is never shifted. */
    double shift_period; /* rad; shifts add up to a multiple of this, after which the machine's pose repeats */
    double base;         /* rad; the continuous position less the controller's own */
    int64_t shifted;     /* the poll that went with a shift whose outcome is not known yet, or 0 */
} fb_moteus_servo;

typedef struct fb_moteus {
    fb_polled bus;
    fb_moteus_servo servos[FB_LINK_AXES];
    int64_t spacing; /* ns from one controller's frame to the next one's */
    bool checksums, slow;
    int16_t torque_timeout; /* ms; shorter than the watchdog, since nothing bounds the speed under a stale torque */
} fb_moteus;

void fb_moteus_init(fb_moteus *moteus, fb_port *port, int64_t axis_count, int64_t baud);

/* Write the `can send` line for a frame, padded to a size that CAN FD has, and return its length. */
int64_t fb_moteus_line(uint8_t *line, const fb_moteus_frame *frame);
/* An fb_framer: it finds a line. */
int64_t fb_moteus_find_line(const uint8_t *bytes, int64_t size, int64_t longest);
enum fb_moteus_kind fb_moteus_parse_line(const uint8_t *line, int64_t size, fb_moteus_frame *frame);
/* False if the payload is not a well-formed reply. */
bool fb_moteus_parse_reply(const fb_moteus_frame *frame, fb_moteus_reply *reply);

#endif
