/* What simulated geared servos share: a brushed motor behind a bridge, a 12-bit encoder and a receive buffer. */
#ifndef HIL_GEARMOTOR_H
#define HIL_GEARMOTOR_H

#include "hil_device.h"

enum { HIL_TICKS = 4096, HIL_INBOX = 1024 };

typedef struct hil_gearmotor {
    double stall_torque, no_load_speed, voltage; /* ratings */
    double duty;                                 /* -1 to 1 */
    double target, target_speed;                 /* of the profile, in ticks and ticks/s */
    double strained_for;                         /* s */
} hil_gearmotor;

typedef struct hil_inbox {
    int64_t size, heard_at;
    uint8_t bytes[HIL_INBOX];
} hil_inbox;

double hil_clamp(double value, double limit);
int64_t hil_ticks(const hil_axis *axis);
/* The whole turns in a count, rounded down. */
int64_t hil_whole_turns(int64_t ticks);

/* Apply the duty cycle, or let the shaft go. */
void hil_gearmotor_drive(const hil_gearmotor *motor, hil_axis *axis, bool enabled);
/* Move the target towards a goal along a trapezoid. A limit of 0 is none. */
void hil_gearmotor_profile(hil_gearmotor *motor, double goal, double speed, double acceleration, double dt);

/* A pause on the wire, followed by a header, ends any packet that was left incomplete. */
void hil_inbox_add(hil_inbox *inbox, int64_t now, const uint8_t *bytes, int64_t size);
void hil_inbox_remove(hil_inbox *inbox, int64_t size);

/* Reply `delay` after the previous reply of this turn, whose end `elapsed` keeps track of. */
void hil_reply_in_turn(hil_device *device, int64_t *elapsed, int64_t delay, const uint8_t *bytes, int64_t size);

#endif
