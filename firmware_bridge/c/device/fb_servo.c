#include "fb_servo.h"

#include "fb_filter_inline.h"
#include "fb_math_inline.h"

#include <float.h>

#define TURN 6.28318531f
#define RADIANS_PER_UNIT (TURN / 1099511627776.0f)
#define FAR 1e9f                 /* stands for the distance to a limit that is not set */
#define CATCH_UP_RATE 100.0f     /* 1/s: how fast the last of a gap to the setpoint is closed */
#define LOCK_DISTANCE 1e-4f      /* rad */
#define LOCK_SPEED 0.02f         /* rad/s */
#define DEFAULT_BANDWIDTH 500.0f /* rad/s, of the observer before configuration */

/* A host leaves this much room between the speeds that it plans and max_speed. */
#define SPEED_HEADROOM 1.5f
/* A shaft that is so far behind that the torque saturates catches up with this share of the speed that is left over
 * the reference's. The rest is for a load on a flexible transmission, which full torque swings ahead of the motor. */
#define CATCH_UP_SHARE 0.25f
#define LOAD_SHARE 0.25f   /* of the torque, for a load step at full speed; more would overshoot that speed */
#define MOVING_SHARE 0.2f /* of the allowed speed; a slower shaft may be stuck, and gets the full torque */
#define SETPOINT_SPEED_RATE 25.0f /* 1/s; it smooths the steps of setpoints that come at 50 Hz */
/* Between these multiples of the allowed speed, torque in the direction of motion fades to zero. The first leaves a
 * shaft room to catch up with a reference at full speed. The second keeps it within 5%. */
#define FADE_START 1.01f
#define FADE_END 1.035f
#define LEAD_FACTOR 1.5f /* times the observer's lag: the torque takes time to fall, and the shaft speeds up meanwhile */

/* For the encoder checks. */
#define TORQUE_LAG 1e-3f     /* s, of a slow current loop */
#define SLOWEST_UPDATE 5e-3f /* s, of an encoder that is read less often than the servo runs */
#define THRESHOLD_COUNTS 4.0f /* counts; fewer would test a healthy shaft at nearly every count of a slow move */
#define RESTART_SHARE 0.05f   /* of the torque: a step of the reference that changes it by more spoils a test */
#define JUMP_COUNTS 16.0f    /* of noise, that are never a jump */

/* `feedback` is the proportional and derivative part of `torque`. */
typedef struct servo_output {
    float torque, feedback, error, reference_speed;
} servo_output;

static bool is_finite(float x) { return magnitude(x) <= FLT_MAX; }

/* These two work in halves: converting between float and int64 brings in double arithmetic on a small processor. */
static float difference(fb_angle a, fb_angle b)
{
    bool negative = (a - b) >> 63;
    fb_angle size = negative ? b - a : a - b;
    float units = (float)(uint32_t)(size >> 32) * 4294967296.0f + (float)(uint32_t)size;
    return (negative ? -units : units) * RADIANS_PER_UNIT;
}

static fb_angle advanced(fb_angle angle, float radians)
{
    float coarse = clamp(radians * (65536.0f / TURN), 2e9f);
    int32_t whole = (int32_t)coarse;
    int32_t fraction = (int32_t)((coarse - (float)whole) * 16777216.0f);
    return angle + (fb_angle)((int64_t)whole * 16777216 + fraction);
}

static float room_above(const fb_servo_settings *settings, fb_angle position)
{
    return settings->limits & FB_LIMIT_ABOVE ? difference(settings->max_position, position) : FAR;
}

static float room_below(const fb_servo_settings *settings, fb_angle position)
{
    return settings->limits & FB_LIMIT_BELOW ? difference(position, settings->min_position) : FAR;
}

/* The highest speed that is allowed and can be braked away within `room`. */
static float safe_speed(const fb_servo_settings *settings, float room)
{
    float squared = 2 * settings->max_acceleration * room;
    return squared >= settings->max_speed * settings->max_speed ? settings->max_speed : root(squared);
}

static float safe_velocity(const fb_servo_settings *settings, fb_angle position, float velocity)
{
    if (velocity > 0)
        return smaller(velocity, safe_speed(settings, room_above(settings, position)));
    return larger(velocity, -safe_speed(settings, room_below(settings, position)));
}

static bool is_safe(const fb_servo_settings *settings, const fb_motion *motion)
{
    return room_above(settings, motion->position) >= 0 && room_below(settings, motion->position) >= 0 &&
           safe_velocity(settings, motion->position, motion->velocity) == motion->velocity;
}

static fb_motion parabola(const fb_setpoint *setpoint, uint32_t now)
{
    float t = (float)(int32_t)(now - setpoint->time) * 1e-6f;
    fb_motion motion = setpoint->motion;
    motion.position = advanced(motion.position, (motion.velocity + 0.5f * motion.acceleration * t) * t);
    motion.velocity += motion.acceleration * t;
    return motion;
}

/* Move the reference on by one step towards a velocity, within every limit. */
static void steer(fb_servo *servo, float velocity, float dt)
{
    const fb_servo_settings *settings = &servo->settings;
    fb_motion *reference = &servo->reference;
    float above = larger(0, room_above(settings, reference->position));
    float below = larger(0, room_below(settings, reference->position));
    float wanted = safe_velocity(settings, advanced(reference->position, reference->velocity * dt), velocity);
    float change = clamp(wanted - reference->velocity, settings->max_acceleration * dt);
    float travel = (reference->velocity + 0.5f * change) * dt;

    reference->velocity += change;
    reference->acceleration = 0;
    if (travel > above || travel < -below) {
        travel = travel > 0 ? above : -below;
        reference->velocity = 0;
    }
    reference->position = advanced(reference->position, travel);
}

#if FB_SMALL_PROCESSOR
#define start_encoder_check(servo) ((void)0)
#define restart_encoder_check(servo) ((void)0)
#define check_jump(servo, dt) ((void)0)
#define checked(servo, output, dt) ((output)->torque)
#define speed_lead(servo, urgent, dt) ((void)(urgent), (void)(dt), 0.0f)
#define is_small_jump(servo, before, dt) ((void)(before), false)
#else
/* How far the observer's velocity lags while the shaft accelerates. An error that the encoder's slow updates can
 * explain is left out. So is one count, unless a late answer would cost more than a noisy one, as in catching up. */
static float speed_lead(const fb_servo *servo, bool urgent, float dt)
{
    float unread = magnitude(servo->velocity) * larger(servo->encoder_check.last_interval - dt, 0);
    float noise = unread + (urgent ? 0 : servo->resolution);
    float bandwidth = smaller(servo->settings.observer_bandwidth, 0.5f / dt);
    return -2 * bandwidth * (servo->observer_ahead - clamp(servo->observer_ahead, noise));
}

static void restart_encoder_check(fb_servo *servo) { fb_encoder_check_restart(&servo->encoder_check); }

/* Without a torque limit, this is just a large torque. */
static float full_torque(const fb_servo_settings *s) { return s->max_torque < FAR ? s->max_torque : 0.1f * s->kp + s->kd; }

/* A servo that is tuned well has a damping ratio near 0.8, so its gains tell the inertia of the shaft. */
static void start_encoder_check(fb_servo *servo)
{
    const fb_servo_settings *s = &servo->settings;
    float full = full_torque(s);
    bool tuned = s->kp > 0 && s->kd > 0;
    fb_encoder_settings settings = {
        .resolution = full > 0 && (tuned || s->max_acceleration < FAR) ? servo->resolution : 0,
        .acceleration = tuned ? 2.56f * s->kp * full / (s->kd * s->kd) : s->max_acceleration,
        .stiffness = full > 0 ? s->kp / full : 0,
        .damping = full > 0 ? s->kd / full : 0,
        .integral_rate = s->kp > 0 ? s->ki / s->kp : 0,
        .max_speed = s->max_speed / SPEED_HEADROOM,
        .runaway_speed = 0.2f * s->max_speed,
        .shortest_pulse = 2 * TORQUE_LAG,
        .threshold_counts = THRESHOLD_COUNTS,
        .slowest_update = SLOWEST_UPDATE,
    };
    fb_encoder_check_init(&servo->encoder_check, &settings);
}

/* Returns the torque with the check's pulses. */
static float checked(fb_servo *servo, const servo_output *output, float dt)
{
    const fb_servo_settings *settings = &servo->settings;
    fb_encoder_check *check = &servo->encoder_check;
    float per_torque = check->settings.resolution > 0 ? 1 / full_torque(settings) : 0;
    fb_encoder_sample sample = {.dt = dt,
                                .delay = TORQUE_LAG + 2 / settings->observer_bandwidth,
                                .step = servo->step,
                                .error = settings->kp * output->error * per_torque,
                                .demand = output->torque * per_torque,
                                .reference_speed = output->reference_speed,
                                .speed = servo->velocity,
                                .fresh = true,
                                .knocked = servo->may_be_locked};
    uint8_t verdict = fb_encoder_check_step(check, &sample);

    servo->testing = verdict != FB_ENCODER_TRUSTED;
    if (verdict == FB_ENCODER_FROZEN || verdict == FB_ENCODER_REVERSED) {
        bool frozen = verdict == FB_ENCODER_FROZEN; /* damping gives no torque on a frozen reading, so it is safe */
        fb_servo_trip(servo, frozen ? FB_AXIS_STALLED : FB_AXIS_RUNAWAY,
                      frozen && servo->may_be_locked ? FB_STOP_BRAKE : FB_STOP_RELEASE);
        return 0;
    }
    if (!servo->testing)
        return output->torque;
    return output->torque + check->share * full_torque(settings) - (verdict == FB_ENCODER_ADD ? 0 : output->feedback);
}

/* A step that no change of speed explains, though it is too small for a fault. `before` is the step before it. */
static bool is_small_jump(const fb_servo *servo, float before, float dt)
{
    float allowed = servo->settings.max_speed * larger(dt, servo->encoder_check.last_interval);
    return servo->mode != FB_AXIS_OFF && servo->resolution > 0 && magnitude(servo->step) > magnitude(before) &&
           magnitude(servo->step - before) > allowed + JUMP_COUNTS * servo->resolution;
}

/* No shaft moves at twice the speed limit from one sample to the next, unless it was that fast already. */
static void check_jump(fb_servo *servo, float dt)
{
    float allowed = 2 * servo->settings.max_speed * larger(dt, 1e-3f) + JUMP_COUNTS * servo->resolution +
                    magnitude(servo->velocity) * larger(dt, servo->encoder_check.last_interval);
    if (servo->mode != FB_AXIS_OFF && servo->resolution > 0 && magnitude(servo->step) > allowed)
        fb_servo_trip(servo, FB_AXIS_ENCODER_JUMP, servo->may_be_locked ? FB_STOP_BRAKE : FB_STOP_RELEASE);
}
#endif

static void follow_position(fb_servo *servo, uint32_t now, float dt)
{
    const fb_servo_settings *settings = &servo->settings;
    fb_motion target = parabola(&servo->setpoint, now);
    float travel = difference(target.position, servo->reference.position);
    float gap = travel - servo->reference.velocity * dt;
    float excess = servo->excess + magnitude(travel) - settings->max_speed * dt;
    float distance = magnitude(gap), closing, fastest;

    if (distance < LOCK_DISTANCE && magnitude(target.velocity - servo->reference.velocity) < LOCK_SPEED)
        servo->locked = true;
    if (distance > settings->max_jump || excess > settings->max_jump || !is_safe(settings, &target))
        servo->locked = false;
    /* After a knock the host starts again from the shaft. Steering there from the old reference would pull it back. */
    if (distance > settings->max_jump && magnitude(difference(target.position, servo->position)) < distance / 4 &&
        magnitude(difference(target.position, servo->position)) < settings->max_jump && is_safe(settings, &target)) {
        servo->locked = true;
        excess = 0;
    }
    servo->excess = servo->locked ? larger(excess, 0) : 0;
    if (servo->locked) {
        if (target.velocity == 0 && distance <= settings->max_jump)
            servo->setpoint_speed += SETPOINT_SPEED_RATE * distance;
        /* Such a new start takes the torque off a shaft that is being pushed, so it speeds up as a runaway would. */
        if (!servo->testing && target.velocity != 0 && settings->kp * distance > RESTART_SHARE * settings->max_torque)
            restart_encoder_check(servo);
        servo->reference = target;
        return;
    }
    closing = smaller(smaller(CATCH_UP_RATE, 0.5f / dt) * distance, root(settings->max_acceleration * distance));
    fastest = larger(FADE_START * magnitude(target.velocity), settings->max_speed * (1 / SPEED_HEADROOM));
    if (target.velocity == 0) /* a step, or a host that gives no velocities */
        fastest = settings->max_speed;
    steer(servo, clamp(target.velocity + (gap < 0 ? -closing : closing), fastest), dt);
}

static void follow_velocity(fb_servo *servo, uint32_t now, float dt)
{
    const fb_servo_settings *settings = &servo->settings;
    float lag;
    steer(servo, parabola(&servo->setpoint, now).velocity, dt);
    /* A shaft that is held back must not race to make up the distance when it comes free. */
    lag = difference(servo->reference.position, servo->position);
    if (settings->kp * magnitude(lag) > settings->max_torque)
        servo->reference.position = advanced(servo->position, clamp(lag, settings->max_torque / settings->kp));
    else if (settings->kp == 0)
        servo->reference.position = servo->position;
}

static void restart_reference(fb_servo *servo)
{
    restart_filters(servo);
    servo->reference = (fb_motion){servo->position, servo->velocity, 0};
    servo->integral = servo->setpoint_speed = 0;
    servo->locked = servo->testing = false;
    restart_encoder_check(servo);
}

/* The speed of the reference in a direction, which is 1 or -1. If the host falls silent while it accelerates, the
 * reference goes on to speeds that the host has not planned. Those do not count. */
static float planned_speed(const fb_servo *servo, float direction)
{
    float speed = direction * servo->reference.velocity, sent = magnitude(servo->setpoint.motion.velocity);
    float working_speed = servo->settings.max_speed * (1 / SPEED_HEADROOM);
    if (speed > working_speed && sent > 0 && sent <= 1.001f * working_speed)
        speed = working_speed;
    return larger(speed, servo->setpoint_speed);
}

/* The speed at which a shaft may catch up with its reference, as after a jam or a push. */
static float allowed_speed(const fb_servo *servo, float direction, float error)
{
    const fb_servo_settings *settings = &servo->settings;
    float planned = planned_speed(servo, direction), room = settings->max_speed * (1 / SPEED_HEADROOM) - planned;
    return planned + (settings->kp * magnitude(error) > settings->max_torque ? CATCH_UP_SHARE : 1) * larger(room, 0);
}

/* The position error that the servo acts on. Once a shaft is catching up, that asks for the allowed speed and some
 * torque for a load, so the shaft nears that speed gently. Above it, the damping brakes. */
static float limited_error(const fb_servo *servo, float error)
{
    const fb_servo_settings *settings = &servo->settings;
    float direction = sign_of(error), top = FADE_END * allowed_speed(servo, direction, error);
    float speed = direction * servo->velocity, most = settings->kd * (top - direction * servo->reference.velocity);
    if (speed <= top)
        most += LOAD_SHARE * smaller(settings->max_torque, settings->kd * settings->max_speed);
    if (speed < MOVING_SHARE * top || settings->kp * magnitude(error) <= most || settings->kd == 0)
        return error;
    return direction * most / settings->kp;
}

/* The part of a torque that may be applied: 1, unless the torque would speed up a shaft that is too fast already. */
static float speed_fade(const fb_servo *servo, float torque, float error, bool catching_up, float dt)
{
    const fb_servo_settings *settings = &servo->settings;
    float direction = sign_of(torque), allowed = allowed_speed(servo, direction, error);
    float lead = direction * speed_lead(servo, catching_up || magnitude(torque) >= settings->max_torque, dt);
    float speed = direction * servo->velocity + (lead > 0 ? LEAD_FACTOR * lead : lead);

    /* The reading has turned round at full speed. Until the encoder check has seen that, the shaft may be going on. */
    if (direction * servo->step < 0 && lead < -0.25f * allowed &&
        planned_speed(servo, direction) > 0.7f / SPEED_HEADROOM * settings->max_speed)
        return 0;
    if (speed <= allowed)
        return 1;
    speed -= 0.2f * servo->resolution * settings->observer_bandwidth; /* the observer's ripple */
    return larger(0, smaller((FADE_END - speed / allowed) * (1 / (FADE_END - FADE_START)), 1));
}

static servo_output pid(fb_servo *servo, float feed_forward, float dt)
{
    const fb_servo_settings *settings = &servo->settings;
    float error = difference(servo->reference.position, servo->position);
    float slip = servo->reference.velocity - servo->velocity;
    float limited = limited_error(servo, error);
    float feedback = filtered(servo, settings->kp * limited + settings->kd * slip);
    float torque = feed_forward + servo->integral + feedback;
    float fade = speed_fade(servo, torque, error, limited != error, dt);

    servo->setpoint_speed *= larger(1 - SETPOINT_SPEED_RATE * dt, 0);
    if (fade < 1) {
        /* An integral that has wound up against an obstacle would also carry the shaft past its reference. */
        if (servo->integral * torque > 0 && settings->kd > 0)
            servo->integral *= 1 - (1 - fade) * smaller(settings->kp / settings->kd * dt, 1);
        feedback -= (1 - fade) * torque;
        torque *= fade;
    } else if (!servo->testing && (magnitude(torque) < settings->max_torque || torque * error < 0)) {
        /* While the error is limited, this integrates the error of the speed. */
        float integrand = limited == error ? error : limited + slip * settings->kd / settings->kp;
        servo->integral = clamp(servo->integral + settings->ki * integrand * dt, settings->max_torque);
    }
    return (servo_output){torque, feedback, error, servo->reference.velocity};
}

/* The host's torque, unless that drives the shaft too fast or into a position limit. */
static float guarded_torque(const fb_servo *servo)
{
    const fb_servo_settings *settings = &servo->settings;
    float highest = safe_speed(settings, room_above(settings, servo->position));
    float lowest = -safe_speed(settings, room_below(settings, servo->position));
    float torque = servo->setpoint.torque;
    if (servo->velocity > highest || highest == 0)
        torque = smaller(torque, 0) - settings->kd * larger(servo->velocity - highest, 0);
    if (servo->velocity < lowest || lowest == 0)
        torque = larger(torque, 0) - settings->kd * smaller(servo->velocity - lowest, 0);
    return torque;
}

/* A critically damped tracking loop. Told the reference's acceleration, it does not lag on a planned path. */
static void observe(fb_servo *servo, float dt)
{
    float w = smaller(servo->settings.observer_bandwidth * dt, 0.5f);
    float error;
    if (servo->locked)
        servo->velocity += servo->reference.acceleration * dt;
    error = servo->step - servo->observer_ahead - servo->velocity * dt;
    servo->velocity += w * w / dt * error;
    servo->observer_ahead = -(1 - w) * (1 - w) * error;
}

static void check_timeouts(fb_servo *servo, uint32_t now)
{
    if ((int32_t)(now - servo->setpoint.time) > (int32_t)servo->settings.coast)
        servo->fresh = false;
    if (servo->commanded && (int32_t)(now - servo->fed_at) > (int32_t)servo->settings.watchdog)
        fb_servo_trip(servo, FB_AXIS_WATCHDOG, servo->settings.stop_action);
}

static float demand(fb_servo *servo, uint32_t now, float dt)
{
    servo_output output;
    if (servo->mode == FB_AXIS_OFF)
        return 0;
    if (servo->mode == FB_AXIS_BRAKE) {
        float damping = filtered(servo, -servo->settings.kd * servo->velocity);
        output = (servo_output){damping, damping, 0, 0};
        return checked(servo, &output, dt);
    }
    if (!servo->fresh) {
        /* The feed-forward goes on carrying the load, but only if a position gain stands against it. */
        bool carries = servo->mode != FB_AXIS_TORQUE && servo->settings.kp > 0;
        servo->locked = false;
        steer(servo, 0, dt);
        output = pid(servo, carries ? servo->setpoint.torque : 0, dt);
        return checked(servo, &output, dt);
    }
    if (servo->mode == FB_AXIS_TORQUE) {
        restart_reference(servo);
        return guarded_torque(servo);
    }
    if (servo->mode == FB_AXIS_POSITION)
        follow_position(servo, now, dt);
    else
        follow_velocity(servo, now, dt);
    output = pid(servo, servo->setpoint.torque, dt);
    return checked(servo, &output, dt);
}

float fb_servo_step(fb_servo *servo, uint32_t now, float dt, fb_angle position)
{
    float torque, before = servo->step;
    servo->step = difference(position, servo->position);
    servo->position = position;
    check_jump(servo, dt);
    if (!is_small_jump(servo, before, dt)) /* it would pass for a speed, and the damping would kick the shaft */
        observe(servo, dt);
    check_timeouts(servo, now);
    torque = demand(servo, now, dt);
    if (is_finite(torque))
        return clamp(torque, servo->settings.max_torque);
    fb_servo_trip(servo, FB_AXIS_BAD_SETPOINT, FB_STOP_RELEASE);
    return 0;
}

float fb_servo_step_reference(fb_servo *servo, uint32_t now, float dt, fb_angle position)
{
    check_timeouts(servo, now);
    servo->position = position;
    if (servo->mode == FB_AXIS_OFF) {
        servo->reference = (fb_motion){position, 0, 0};
    } else if (servo->fresh && servo->mode == FB_AXIS_POSITION) {
        follow_position(servo, now, dt);
    } else {
        /* Such a motor brakes along a ramp: a stepper that is stopped at once loses steps. */
        servo->locked = false;
        steer(servo, servo->fresh ? parabola(&servo->setpoint, now).velocity : 0, dt);
    }
    servo->velocity = servo->reference.velocity;
    return difference(servo->reference.position, position);
}

void fb_servo_init(fb_servo *servo, fb_angle position)
{
    *servo = (fb_servo){.position = position, .settings = {.observer_bandwidth = DEFAULT_BANDWIDTH}};
}

static bool is_gain(float x) { return x >= 0 && x <= FAR; }
static bool is_limit(float x) { return x > 0 && x <= FAR; }
static bool is_duration(uint32_t microseconds) { return microseconds > 0 && microseconds <= 60000000u; }

bool fb_servo_configure(fb_servo *servo, const fb_servo_settings *s)
{
    bool bounded = s->limits == (FB_LIMIT_BELOW | FB_LIMIT_ABOVE);
    if (!is_gain(s->kp) || !is_gain(s->ki) || !is_gain(s->kd) || !is_limit(s->max_torque) ||
        !is_limit(s->max_speed) || !is_limit(s->max_acceleration) || !is_limit(s->max_jump) ||
        !is_limit(s->observer_bandwidth) || !is_duration(s->coast) || !is_duration(s->watchdog) ||
        s->stop_action > FB_STOP_RELEASE || (bounded && difference(s->max_position, s->min_position) < 0))
        return false;
    change_filters(servo, s);
    servo->settings = *s;
    servo->configured = true;
    start_encoder_check(servo);
    return true;
}

static void let_go(fb_servo *servo, uint8_t mode)
{
    if (mode != servo->mode) {
        restart_encoder_check(servo);
        restart_filters(servo);
    }
    servo->mode = mode;
    servo->commanded = servo->fresh = servo->locked = false;
}

void fb_servo_trip(fb_servo *servo, uint8_t fault, uint8_t action)
{
    /* An axis that was holding after a watchdog fault must say why it has let go. */
    if (servo->fault == FB_AXIS_HEALTHY || (servo->fault == FB_AXIS_WATCHDOG && fault >= FB_AXIS_STALLED))
        servo->fault = fault;
    if (action == FB_STOP_RELEASE || servo->mode == FB_AXIS_OFF)
        let_go(servo, FB_AXIS_OFF);
    else
        let_go(servo, action == FB_STOP_BRAKE ? (uint8_t)FB_AXIS_BRAKE : servo->mode);
}

static bool is_timely(const fb_servo_settings *settings, uint32_t now, uint32_t time)
{
    int32_t age = (int32_t)(now - time);
    return age <= (int32_t)settings->coast && age >= -(int32_t)settings->watchdog;
}

static uint8_t objection(const fb_servo *servo, uint32_t now, uint8_t mode, const fb_setpoint *setpoint)
{
    bool switching_on = !servo->commanded || servo->mode != FB_AXIS_POSITION;
    if (!(magnitude(setpoint->motion.velocity) <= FAR && magnitude(setpoint->motion.acceleration) <= FAR &&
          magnitude(setpoint->torque) <= FAR))
        return FB_AXIS_BAD_SETPOINT;
    if (mode == FB_AXIS_POSITION && switching_on &&
        magnitude(difference(parabola(setpoint, now).position, servo->position)) > servo->settings.max_jump)
        return FB_AXIS_JUMP;
    return FB_AXIS_HEALTHY;
}

static void accept(fb_servo *servo, uint32_t now, uint8_t mode, const fb_setpoint *setpoint)
{
    if (servo->mode < FB_AXIS_POSITION)
        restart_reference(servo);
    if (mode != FB_AXIS_POSITION)
        servo->locked = false;
    servo->mode = mode;
    servo->setpoint = *setpoint;
    servo->setpoint.motion.acceleration = clamp(setpoint->motion.acceleration, servo->settings.max_acceleration);
    servo->setpoint.torque = clamp(setpoint->torque, servo->settings.max_torque);
    servo->fed_at = now;
    servo->commanded = servo->fresh = true;
}

bool fb_servo_command(fb_servo *servo, uint32_t now, uint8_t mode, const fb_setpoint *setpoint)
{
    uint8_t fault;
    if (mode != FB_AXIS_OFF && !servo->configured)
        fb_servo_trip(servo, FB_AXIS_UNCONFIGURED, FB_STOP_RELEASE);
    if (mode != FB_AXIS_OFF && servo->fault != FB_AXIS_HEALTHY)
        return true;
    if (mode < FB_AXIS_POSITION) {
        let_go(servo, mode);
        return true;
    }
    if (!is_timely(&servo->settings, now, setpoint->time))
        return false;
    fault = objection(servo, now, mode, setpoint);
    if (fault == FB_AXIS_HEALTHY)
        accept(servo, now, mode, setpoint);
    else
        fb_servo_trip(servo, fault, servo->settings.stop_action);
    return true;
}
