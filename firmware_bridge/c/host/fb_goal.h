/* Geared servos that take only a goal position, of 4096 ticks a turn, and share one half-duplex wire. */
#ifndef FB_GOAL_H
#define FB_GOAL_H

#include "fb_polled.h"

enum { FB_GOAL_TURN = 4096, FB_GOAL_MODES = 7 /* off, brake and position */ };

typedef struct fb_goal_servo {
    int64_t low, high; /* the goals that the servo accepts */
    bool folds;        /* at torque-on its count drops into the turn that starts at `origin` */
    int64_t origin;
    /* A proportional servo pushes only when it is behind. The goal leads by as much as it would trail. */
    double lag;        /* rad for each rad/s */
    double compliance; /* rad for each N m */
    /* A servo that plans a stop at each goal keeps a speed only if the goal is its stopping distance ahead. */
    double stopping; /* rad for each (rad/s)^2 */
    /* For the speed limit, which is off while `gain` is 0. */
    double gain;                         /* duty cycle for 1 rad of error */
    double no_load_speed, working_speed; /* rad/s */
    double stall_torque;
    bool takes_duty_limit; /* its driver sends `duty_limit`; otherwise the goal is kept near enough to the shaft */
    uint8_t tolerated;     /* errors that are no fault, because the servo is set to stay on */
    double lowest_voltage; /* below this, a voltage error is a fault all the same */

    int64_t position; /* continuous ticks */
    int64_t base;     /* whole turns: the position less the servo's own count */
    bool known, braking;
    double held;
    double last_torque, torque_rate; /* of the feed-forward */
    double duty_limit;           /* of this cycle; 1 if there is none */
    double load_duty;            /* the duty cycle that a load outside the model takes */
    double last_velocity;
    double doubt_time;           /* s, for which the reading is not relied on to raise the duty limit */
    double target, target_speed; /* the servo's own, as estimated from the goals */
} fb_goal_servo;

/* Turn the servo's count into radians that are continuous, even if whole turns have `slipped` from it. */
double fb_goal_track(fb_goal_servo *servo, int64_t count, bool slipped);

/* Those of a servo's error bits that are a fault. Both vendors use bit 0 for the voltage. */
uint8_t fb_goal_errors(const fb_goal_servo *servo, uint8_t errors, double voltage);

/* What to send to one servo, and the goal to go with it. */
enum fb_action fb_goal_plan(fb_polled *bus, int index, fb_goal_servo *servo, int64_t now, const fb_command *command,
                            int64_t *goal);

/* Write a cycle, and keep off the wire until replies that take `reply_time` ns have passed. */
int64_t fb_goal_transmit(fb_polled *bus, int64_t now, const uint8_t *bytes, int64_t size, int64_t reply_time);

#endif
