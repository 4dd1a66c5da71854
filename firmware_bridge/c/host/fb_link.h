/* What a control loop sees of any bus of drives. Nothing here blocks or allocates.
 *
 * Quantities are SI, at the shaft that the device itself reports and in the device's own sense of rotation.
 * Times are nanoseconds on the host's clock. Structs that a loop shares hold only 8-byte fields.
 */
#ifndef FB_LINK_H
#define FB_LINK_H

#include <stdint.h>

enum fb_mode {
    FB_MODE_OFF = 0,   /* no torque */
    FB_MODE_BRAKE = 1, /* resist motion, with no position target */
    FB_MODE_POSITION = 2,
    FB_MODE_VELOCITY = 3,
    FB_MODE_TORQUE = 4
};

enum fb_drive_fault {
    FB_FAULT_NONE = 0,
    FB_FAULT_WATCHDOG = 1,
    FB_FAULT_RESET = 2, /* the device has restarted since it was configured */
    FB_FAULT_OVERHEATED = 3,
    FB_FAULT_OVERLOAD = 4,
    FB_FAULT_VOLTAGE = 5,
    FB_FAULT_ENCODER = 6,
    FB_FAULT_OTHER = 7
};

enum fb_link_status { FB_LINK_OK = 0, FB_LINK_GONE = 1 /* unplugged */, FB_LINK_FULL = 2 /* not all sent */ };

typedef struct fb_command {
    int64_t mode;     /* enum fb_mode; a driver switches the drive on and off as this changes */
    int64_t valid_at; /* the instant that the setpoint describes; the driver makes up for the latency */
    double position;  /* continuous; the driver folds it into the device's counter */
    double velocity;
    double acceleration;
    double torque; /* feed-forward, or the whole demand in torque mode */
} fb_command;

typedef struct fb_feedback {
    int64_t samples;    /* grows with each fresh, valid reply; nothing else changes without it */
    int64_t sampled_at; /* best estimate of when the device took the sample */
    int64_t enabled;
    int64_t fault;       /* enum fb_drive_fault */
    int64_t vendor_code; /* the device's own number for the fault */
    int64_t switch_closed;
    double position; /* as reported: it may wrap, see AxisInfo.wrap */
    double velocity; /* this and the rest are NaN where the device does not report them */
    double torque;
    double temperature; /* degrees Celsius */
    double voltage;
} fb_feedback;

typedef struct fb_attitude {
    int64_t samples;
    int64_t sampled_at;
    double w, x, y, z;             /* the sensor's axes in the world */
    double rate_x, rate_y, rate_z; /* in the sensor's axes */
} fb_attitude;

typedef struct fb_link fb_link;

/* Decode whatever has arrived into one entry per axis. Returns enum fb_link_status. */
int64_t fb_link_receive(fb_link *link, int64_t now, fb_feedback *feedback);

/* Send one command per axis, and ask for the next feedback. Returns enum fb_link_status. */
int64_t fb_link_send(fb_link *link, int64_t now, const fb_command *commands);

/* Copy out the newest sample of the bus's inertial sensor; `samples` stays 0 without one. */
void fb_link_attitude(const fb_link *link, fb_attitude *attitude);

#endif
