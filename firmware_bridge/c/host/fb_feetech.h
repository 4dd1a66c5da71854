/* The host's driver for Feetech's STS servos.
 *
 * A cycle is a sync write of the goals and a sync read of the table from torque enable to status. A poll's tag
 * is the number of spare bytes that it reads. Writing a goal switches a servo on, so none goes to one that is off.
 */
#ifndef FB_FEETECH_H
#define FB_FEETECH_H

#include "fb_goal.h"

enum {
    FB_FEETECH_PING = 0x01,
    FB_FEETECH_READ = 0x02,
    FB_FEETECH_SYNC_READ = 0x82,
    FB_FEETECH_SYNC_WRITE = 0x83,
    FB_FEETECH_BROADCAST = 0xFE
};

/* Addresses 40 to 65. */
typedef struct fb_feetech_report {
    uint8_t torque_enable, goals[7], torque_limit[2], unused[6];
    uint8_t position[2], speed[2], load[2], voltage, temperature, deferred, status;
} fb_feetech_report;

typedef struct fb_feetech_servo {
    fb_goal_servo goal;
    double speed_unit; /* rad/s */
    uint16_t goal_speed;
    uint16_t torque_limit; /* as configured, which is never its value after a restart */
    bool counts_turns;

    /* In fast motion the torque limit is written with each goal, and so cannot show a restart. The acceleration shows
     * it then: that is first given a value other than its initial 0, and is not written while the limit is. */
    bool marking, marked; /* that value is being sent; the servo has reported it */
    bool limiting;
    int64_t lowered; /* the last poll that went with a lowered limit */
} fb_feetech_servo;

typedef struct fb_feetech {
    fb_polled bus;
    fb_feetech_servo servos[FB_LINK_AXES];
    int64_t return_delay; /* ns, of all servos together */
    /* The servos have no watchdog, so the driver reports a lapse of its own, once it runs again. */
    int64_t deadline; /* 0 until the first command */
} fb_feetech;

void fb_feetech_init(fb_feetech *feetech, fb_port *port, int64_t axis_count, int64_t baud);

/* Returns the size of the packet, which is 6 more than that of its parameters. */
int64_t fb_feetech_packet(uint8_t *packet, uint8_t id, uint8_t instruction, const uint8_t *parameters, int64_t size);
/* An fb_framer. */
int64_t fb_feetech_frame(const uint8_t *bytes, int64_t size, int64_t longest);

/* Bytes that the servos send in answer to a poll. */
int64_t fb_feetech_reply_size(int64_t axis_count, int64_t tag);

#endif
