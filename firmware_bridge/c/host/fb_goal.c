#include "fb_goal.h"

#include <math.h>

#define TICK (6.283185307179586 / FB_GOAL_TURN)

#define CATCH_UP 1.02 /* of the working speed: room to catch up with setpoints at full speed */
#define STALLED 0.3   /* of the working speed; a slower shaft tells nothing about the load at full speed */
#define NEAR_LIMIT 0.5 /* of the duty limit: from here on it is sent, since that takes a cycle or two to begin */
#define SMOOTHING_TIME 0.01 /* s, of the feed-forward's rate: short beside a servo's lag of 30 to 40 ms */
#define FORGET_TIME 0.3 /* s, of a load that no longer shows: about the length of a fast move */
#define SUDDEN_CHANGE 0.05 /* of the no-load speed, in one cycle; an STS3215 needs half its stall torque for that */
#define DOUBT_TIME 0.15    /* s: longer than the host's encoder test takes */

enum { SLACK = 16 /* ticks by which a setpoint may pass the last goal */ };

static int64_t whole_turns(int64_t ticks) { return ticks - (ticks % FB_GOAL_TURN + FB_GOAL_TURN) % FB_GOAL_TURN; }

static double clamped(double value, double low, double high) { return fmax(low, fmin(value, high)); }

double fb_goal_track(fb_goal_servo *servo, int64_t count, bool slipped)
{
    if (slipped && servo->known)
        servo->base = whole_turns(servo->position - count + FB_GOAL_TURN / 2);
    servo->known = true;
    servo->position = count + servo->base;
    return (double)servo->position * TICK;
}

uint8_t fb_goal_errors(const fb_goal_servo *servo, uint8_t errors, double voltage)
{
    return errors & (~servo->tolerated | (voltage < servo->lowest_voltage));
}

static double stopping_distance(const fb_goal_servo *servo, double speed) { return servo->stopping * speed * fabs(speed); }

/* Braking is holding the place where the shaft comes to rest. */
static double resting_place(fb_goal_servo *servo, const fb_feedback *feedback)
{
    double speed = feedback->enabled ? feedback->velocity : 0;
    if (!servo->braking)
        servo->held = feedback->position + servo->lag * speed + stopping_distance(servo, speed);
    servo->braking = true;
    return servo->held;
}

/* The speed at which a servo's own target has to move: that of the setpoint plus that of the lead. A step of the
 * feed-forward would give any speed, so its part is limited to what the servo can gain in SMOOTHING_TIME. */
static double target_speed(const fb_goal_servo *servo, const fb_command *setpoint)
{
    double most = servo->stopping > 0 ? SMOOTHING_TIME / (2 * servo->stopping) : 0;
    return setpoint->velocity + servo->lag * setpoint->acceleration +
           clamped(servo->compliance * servo->torque_rate, -most, most);
}

static void track_torque(fb_goal_servo *servo, double torque, double dt)
{
    servo->torque_rate += (torque - servo->last_torque - servo->torque_rate * dt) / (SMOOTHING_TIME + dt);
    servo->last_torque = torque;
}

/* The lead does not cross a position limit. */
static double led(const fb_goal_servo *servo, const fb_polled_axis *axis, const fb_command *setpoint)
{
    double position = setpoint->position, lead = servo->lag * setpoint->velocity + servo->compliance * setpoint->torque;
    lead += stopping_distance(servo, target_speed(servo, setpoint));
    return clamped(position + lead, fmin(axis->min_position, position), fmax(axis->max_position, position));
}

/* A servo that limits its acceleration steers to a target of its own, which follows the goal late. */
static void follow_goal(fb_goal_servo *servo, double goal, double dt)
{
    double gap = goal - servo->target, most, speed;
    if (servo->stopping == 0) {
        servo->target = goal;
        return;
    }
    most = dt / (2 * servo->stopping);
    speed = copysign(fmin(sqrt(fabs(gap) / servo->stopping), fabs(gap) / dt), gap);
    servo->target_speed += clamped(speed - servo->target_speed, -most, most);
    servo->target += servo->target_speed * dt;
}

/* Whether the reading has stopped dead, faster than a load could stop it. It may have frozen while the shaft goes on. */
static bool is_in_doubt(fb_goal_servo *servo, double velocity, double dt)
{
    if (velocity != 0)
        servo->doubt_time = 0;
    else if (fabs(servo->last_velocity) > SUDDEN_CHANGE * servo->no_load_speed)
        servo->doubt_time = DOUBT_TIME;
    else
        servo->doubt_time -= dt;
    return servo->doubt_time > 0;
}

/* The duty cycle that keeps a shaft under the working speed, by its motor's back EMF. `wanted` is the servo's own.
 *
 * The limit falls along a line, from 1 at rest to the duty cycle that holds the working speed against the load. What
 * the model does not know of the load is learned while the limit holds the shaft back. */
static double limit_duty(fb_goal_servo *servo, double wanted, double velocity, double torque, double dt)
{
    double top = CATCH_UP * servo->working_speed, speed = fabs(velocity), rise = speed - fabs(servo->last_velocity);
    double load = fmax(wanted < 0 ? -torque : torque, 0) / servo->stall_torque + servo->load_duty;
    double unloaded = top / servo->no_load_speed, cruise = fmin(unloaded + load, 1);
    double limit = 1 - (1 - cruise) * fmin(speed / top, 1);
    bool in_doubt = is_in_doubt(servo, velocity, dt);

    servo->last_velocity = velocity;
    if (in_doubt)
        return cruise;
    if (wanted * velocity <= 0 || speed < STALLED * top) {
        servo->load_duty = 0;
        /* Against the motion the back EMF adds to the torque, so the full stall torque is still there. The limit then
         * matters only if the encoder counts backwards. */
        return wanted * velocity < 0 ? fmax(unloaded, 1 - speed / servo->no_load_speed) : limit;
    }
    if (fabs(wanted) > limit)
        servo->load_duty = clamped(servo->load_duty + (top - speed) * servo->gain * dt - rise / servo->no_load_speed, 0, 1);
    else
        servo->load_duty *= FORGET_TIME / (FORGET_TIME + dt);
    return limit;
}

/* A servo that has fallen behind, as after a jam, would catch up at its no-load speed. Returns the goal to send. */
static double limit_speed(const fb_polled *bus, int index, fb_goal_servo *servo, int64_t now, double goal,
                          const fb_command *setpoint)
{
    const fb_feedback *feedback = &bus->link.feedback[index];
    double age = (double)(now + bus->latency + bus->period / 2 - feedback->sampled_at) * 1e-9;
    double shaft = feedback->position + feedback->velocity * age;
    double wanted = servo->gain * (servo->target - shaft);
    double limit = limit_duty(servo, wanted, feedback->velocity, setpoint->torque, (double)bus->period * 1e-9);

    if (limit >= 1 || fabs(wanted) < (servo->takes_duty_limit ? NEAR_LIMIT : 1) * limit)
        return goal;
    if (!servo->takes_duty_limit)
        return shaft + copysign(limit, wanted) / servo->gain;
    servo->duty_limit = limit;
    return goal;
}

enum fb_action fb_goal_plan(fb_polled *bus, int index, fb_goal_servo *servo, int64_t now, const fb_command *command,
                            int64_t *goal)
{
    fb_polled_axis *axis = &bus->axes[index];
    const fb_feedback *feedback = &bus->link.feedback[index];
    bool unseen = fb_polled_driven(axis) && fb_polled_silent(bus, index, now);
    /* A goal stands for a whole period, so it is the one for the middle of that time. */
    fb_command setpoint = fb_polled_setpoint(bus, index, now, bus->latency + bus->period / 2, command);
    int64_t base = servo->folds && !feedback->enabled ? whole_turns(servo->position - servo->origin) : servo->base;
    double low = (double)(base + servo->low), high = (double)(base + servo->high);
    double wanted = (setpoint.mode == FB_MODE_POSITION ? setpoint.position : feedback->position) / TICK;
    enum fb_action action;

    track_torque(servo, setpoint.torque, (double)bus->period * 1e-9);
    if (setpoint.mode != FB_MODE_OFF && axis->configured && !(wanted > low - SLACK && wanted < high + SLACK))
        fb_polled_latch(axis, FB_FAULT_OTHER, FB_HOST_OUT_OF_RANGE);
    action = fb_polled_decide(bus, index, now, &setpoint);
    /* Until it is known where the shaft has got to, the best brake is the last goal that reached the servo. */
    if (action >= FB_ACTION_SWITCH_ON && setpoint.mode == FB_MODE_BRAKE && unseen && !servo->braking)
        action = FB_ACTION_NONE;
    if (action >= FB_ACTION_SWITCH_ON && setpoint.mode == FB_MODE_BRAKE) {
        wanted = resting_place(servo, feedback);
    } else {
        wanted = led(servo, axis, &setpoint);
        servo->braking = false;
    }
    if (action >= FB_ACTION_SWITCH_ON)
        fb_polled_blend(bus, index, &wanted, &setpoint.torque);
    if (action == FB_ACTION_FOLLOW) {
        follow_goal(servo, wanted, (double)bus->period * 1e-9);
    } else {
        servo->target = feedback->position;
        servo->target_speed = 0;
    }
    if (!unseen) /* without a reading, the shaft may be as fast as it was */
        servo->duty_limit = 1;
    if (action == FB_ACTION_FOLLOW && servo->gain > 0 && !unseen)
        wanted = limit_speed(bus, index, servo, now, wanted, &setpoint);
    *goal = llround(clamped(wanted / TICK, low, high)) - base;
    return action;
}

int64_t fb_goal_transmit(fb_polled *bus, int64_t now, const uint8_t *bytes, int64_t size, int64_t reply_time)
{
    int64_t status = fb_link_write(&bus->link, now, bytes, size);
    bus->link.statistics.frames_sent += status == FB_LINK_OK;
    bus->busy_until = now + size * bus->link.byte_time + reply_time;
    return status;
}
