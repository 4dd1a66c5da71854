#include "fb_moteus.h"

#include <math.h>
#include <string.h>

/* What one step of a 32-bit register is worth. */
#define ANGLE_UNIT (6.283185307179586e-5)
#define TORQUE_UNIT 1e-3
#define MAX_POSITION (21000 * 1e5 * ANGLE_UNIT) /* a little short of where the register saturates */
#define SHIFT_BEYOND (128 * 1e5 * ANGLE_UNIT) /* up to twice this, single precision resolves the firmware's 2^-16 turn */
#define CLOCK_DRIFT 0.03 /* at most */
#define CLOCK_SLACK 1e9  /* ns */
#define FAST 0.3         /* of the working speed; from a lower speed, two cycles of pushing do not pass it */
#define SPEED_LOSS 0.3   /* of the setpoint's speed, in one cycle: far more than a servo's ripple */

enum { MODE = 0x00, POSITION = 0x01, VELOCITY = 0x02, TORQUE = 0x03 };
enum { MOTOR_TEMPERATURE = 0x0A, VOLTAGE = 0x0D, FAULT = 0x0F, MILLISECONDS = 0x70 };
enum { SET_POSITION = 0x20, KP_SCALE = 0x23, MAX_TORQUE = 0x25, STOP_POSITION = 0x26, TIMEOUT = 0x27, SPEED_LIMIT = 0x28 };
enum { ILIMIT_SCALE = 0x2B, IGNORE_BOUNDS = 0x2D, NO_LIMIT = -1 };
#define SET_OUTPUT_NEAREST 0xB0, 0x02 /* register 0x130, as a varuint */
enum { WRITE = 0x00, READ = 0x10, INT8 = 0, INT16 = 4, INT32 = 8 };
enum { ALL_MODES = 31 };

static int64_t kind_of(int32_t fault)
{
    switch (fault) {
    case 32: case 35: case 42: case 43:
        return FB_FAULT_ENCODER;
    case 34: case 40:
        return FB_FAULT_VOLTAGE;
    case 38:
        return FB_FAULT_OVERHEATED;
    default:
        return FB_FAULT_OTHER;
    }
}

/* The most negative integer stands for NaN. */
static double scaled(const fb_moteus_reply *reply, int number, double unit)
{
    return reply->value[number] == (reply->width[number] == 1 ? INT8_MIN : INT32_MIN) ? NAN
                                                                                      : reply->value[number] * unit;
}

static bool is_report(const fb_moteus_reply *reply)
{
    return memcmp(reply->width + MODE, (uint8_t[]){4, 4, 4, 4}, 4) == 0 && reply->width[MILLISECONDS] == 4 &&
           memcmp(reply->width + VOLTAGE, (uint8_t[]){1, 1, 1}, 3) == 0;
}

/* Its clock then goes back, or fails to keep up with the host's. The first alone would miss a restart during a long
 * pause, and one after 25 days, when the step back to zero wraps into a step forward. */
static bool has_restarted(const fb_moteus_servo *servo, uint32_t milliseconds, int64_t asked_at, int64_t now)
{
    double elapsed = (int32_t)(milliseconds - servo->milliseconds) * 1e6;
    double least = (double)(asked_at - servo->answered_at) * (1 - CLOCK_DRIFT) - CLOCK_SLACK;
    double most = (double)(now - servo->asked_at) * (1 + CLOCK_DRIFT) + CLOCK_SLACK;
    return elapsed < fmax(least, 0) || elapsed > most;
}

/* The reply to a shift, or a later one, shows a jump of whole steps. */
static void follow_shift(fb_moteus_servo *servo, const fb_feedback *last, double position, double velocity, double dt)
{
    double expected = last->position + (last->velocity + velocity) / 2 * dt;
    double jump = round((expected - servo->base - position) / servo->shift_step) * servo->shift_step;
    servo->base += isfinite(jump) ? jump : 0;
}

static void take(fb_moteus *moteus, int index, int64_t now, const fb_moteus_reply *reply)
{
    fb_moteus_servo *servo = &moteus->servos[index];
    fb_feedback *feedback = &moteus->bus.link.feedback[index];
    const fb_polled_axis *axis = &moteus->bus.axes[index];
    uint32_t milliseconds = (uint32_t)reply->value[MILLISECONDS];
    double position = scaled(reply, POSITION, ANGLE_UNIT), velocity = scaled(reply, VELOCITY, ANGLE_UNIT);

    if (feedback->samples > 0 && has_restarted(servo, milliseconds, feedback->sampled_at, now)) {
        fb_polled_note_reset(&moteus->bus, index);
        servo->base = 0;
        servo->shifted = 0;
    }
    if (servo->shifted)
        follow_shift(servo, feedback, position, velocity, (milliseconds - servo->milliseconds) * 1e-3);
    if (axis->answered > servo->shifted)
        servo->shifted = 0;
    servo->milliseconds = milliseconds;
    servo->asked_at = feedback->sampled_at;
    servo->answered_at = now;
    servo->mode = reply->value[MODE];
    feedback->position = position + servo->base;
    feedback->velocity = velocity;
    feedback->torque = scaled(reply, TORQUE, TORQUE_UNIT);
    feedback->voltage = scaled(reply, VOLTAGE, 0.5);
    feedback->temperature = reply->width[MOTOR_TEMPERATURE] == 2 ? reply->value[MOTOR_TEMPERATURE] * 0.1 : NAN;
    /* Outside the fault mode, the fault register only names the limit that is acting. */
    if (servo->mode == FB_MOTEUS_FAULT)
        fb_polled_publish(&moteus->bus, index, false, kind_of(reply->value[FAULT]), reply->value[FAULT]);
    else if (servo->mode == FB_MOTEUS_TIMEOUT)
        fb_polled_publish(&moteus->bus, index, !servo->releases, FB_FAULT_WATCHDOG, FB_HOST_WATCHDOG);
    else /* one that is still starting has no torque yet, but has to be stopped if it is no longer wanted */
        fb_polled_publish(&moteus->bus, index, servo->mode >= (axis->starting ? FB_MOTEUS_STARTED : FB_MOTEUS_FAULT),
                          FB_FAULT_NONE, 0);
}

static void handle(fb_polled *bus, int64_t now, const uint8_t *line, int64_t size)
{
    fb_moteus *moteus = (fb_moteus *)bus;
    fb_statistics *statistics = &bus->link.statistics;
    fb_moteus_frame frame;
    fb_moteus_reply reply;
    enum fb_moteus_kind kind = fb_moteus_parse_line(line, size, &frame);
    int index;

    if (kind == FB_MOTEUS_DAMAGED || frame.checksummed != moteus->checksums) {
        statistics->crc_errors++;
    } else if (kind != FB_MOTEUS_RECEIVED) {
        statistics->echoes += kind == FB_MOTEUS_ECHO;
        statistics->rejected += kind == FB_MOTEUS_ERROR;
    } else if (frame.id >> 15 || !fb_moteus_parse_reply(&frame, &reply) || !is_report(&reply)) {
        statistics->late_frames++; /* an answer to something else */
    } else if ((index = fb_polled_accept(bus, now, (int)(frame.id >> 8),
                                         (int)(frame.id & 0xFF) - FB_MOTEUS_FIRST_SOURCE)) >= 0) {
        statistics->rejected += reply.refused;
        take(moteus, index, now, &reply);
    }
}

static uint8_t *put_bytes(uint8_t *end, const uint8_t *bytes, size_t size)
{
    return (uint8_t *)memcpy(end, bytes, size) + size;
}

#define PUT(end, ...) put_bytes(end, (const uint8_t[]){__VA_ARGS__}, sizeof((const uint8_t[]){__VA_ARGS__}))

static uint8_t *put_int32(uint8_t *end, double steps)
{
    return fb_store(end, isnan(steps) ? INT32_MIN : llround(fmax(-INT32_MAX, fmin(steps, INT32_MAX))), 4);
}

static uint8_t *put_max_torque(uint8_t *end, double torque)
{
    return fb_store(PUT(end, WRITE | INT16 | 1, MAX_TORQUE), (int64_t)fmax(1, fmin(torque * 100 + 1e-6, INT16_MAX)), 2);
}

/* Where the shaft will be when a frame that is sent now arrives. */
static double expected_position(const fb_polled *bus, int index, int64_t now)
{
    const fb_feedback *feedback = &bus->link.feedback[index];
    return feedback->position + feedback->velocity * (double)(now + bus->latency - feedback->sampled_at) * 1e-9;
}

/* Ask for a shift if one is due. The control loop has counts of its own, so the shaft feels nothing. */
static uint8_t *put_shift(uint8_t *end, fb_moteus *moteus, int index, int64_t now)
{
    fb_moteus_servo *servo = &moteus->servos[index];
    double position = expected_position(&moteus->bus, index, now), period = servo->shift_period;
    if (servo->shift_step == 0 || servo->shifted || fb_polled_silent(&moteus->bus, index, now) || isnan(position))
        return end;
    /* A frame that was held up may have landed a step off. That is put right at once. */
    if (fabs(position - servo->base) <= fmax(SHIFT_BEYOND, period) &&
        fabs(remainder(servo->base, period)) < servo->shift_step / 2)
        return end;
    servo->shifted = moteus->bus.asked + 1;
    return put_int32(PUT(end, WRITE | INT32 | 1, SET_OUTPUT_NEAREST), remainder(position, period) / ANGLE_UNIT);
}

/* The position and velocity that the controller is to aim at; a NaN leaves its position as it is.
 *
 * It gets no position while a shift is under way, nor after a silence, from which it may return with its turns lost.
 * Under torque control or braking the position has no effect. It follows the shaft, for whatever comes next. */
static uint8_t *put_aim(uint8_t *end, const fb_moteus *moteus, int index, int64_t now, const fb_command *setpoint)
{
    const fb_polled *bus = &moteus->bus;
    const fb_moteus_servo *servo = &moteus->servos[index];
    double position = NAN, velocity = setpoint->velocity;

    if (!fb_polled_silent(bus, index, now)) {
        if (setpoint->mode != FB_MODE_VELOCITY && !servo->shifted)
            position = setpoint->mode == FB_MODE_POSITION ? setpoint->position : expected_position(bus, index, now);
        if (setpoint->mode == FB_MODE_TORQUE && !isnan(bus->link.feedback[index].velocity))
            velocity = bus->link.feedback[index].velocity;
    }
    return put_int32(put_int32(end, (position - servo->base) / ANGLE_UNIT), velocity / ANGLE_UNIT);
}

static bool is_outside(const fb_polled_axis *axis, double position)
{
    return position < axis->min_position || position > axis->max_position;
}

/* Without commands a controller keeps its velocity until its watchdog trips. If that would take it past the end of its
 * range, it is given a stop position, early enough to brake. That is never nearer than the next two setpoints. */
static uint8_t *put_stop(uint8_t *end, const fb_moteus *moteus, int index, const fb_command *setpoint)
{
    const fb_moteus_servo *servo = &moteus->servos[index];
    const fb_polled_axis *axis = &moteus->bus.axes[index];
    double speed = fabs(setpoint->velocity), braking_distance = speed * speed / (2 * servo->braking);
    double room = setpoint->velocity > 0 ? axis->max_position - setpoint->position : setpoint->position - axis->min_position;
    double ahead = fmax(room - servo->overtravel - braking_distance,
                        speed * 2e-9 * (double)moteus->bus.period + 2 * ANGLE_UNIT);
    if (!(ahead < speed * 1e-9 * (double)moteus->bus.watchdog))
        return end;
    return put_int32(PUT(end, WRITE | INT32 | 1, STOP_POSITION),
                     (setpoint->position + copysign(ahead, setpoint->velocity) - servo->base) / ANGLE_UNIT);
}

/* A reading that has lost much of its speed at once may have frozen or reversed. The controller's damping then pushes
 * a shaft that has not slowed down at all. So for one cycle, until the host can test the encoder, the controller gets
 * no more torque than the motion needs. A lasting limit would also keep it from braking if the host died. */
static double torque_limit(fb_moteus_servo *servo, const fb_feedback *feedback, const fb_command *setpoint)
{
    double planned = setpoint->velocity;
    bool collapsed = setpoint->mode == FB_MODE_POSITION && fabs(planned) > FAST * servo->working_speed &&
                     servo->last_velocity / planned > 1 - SPEED_LOSS / 2 && feedback->velocity / planned < 1 - SPEED_LOSS;
    double needed = fmax(planned > 0 ? setpoint->torque : -setpoint->torque, 0);
    servo->last_velocity = feedback->velocity;
    return collapsed ? fmin(needed, servo->max_torque) : servo->max_torque;
}

/* Every mode is sent as the position mode, which alone has the watchdog and the command's torque limit. */
static uint8_t *put_setpoint(uint8_t *end, fb_moteus *moteus, int index, int64_t now, fb_command *setpoint)
{
    fb_polled *bus = &moteus->bus;
    bool free = setpoint->mode == FB_MODE_TORQUE || setpoint->mode == FB_MODE_BRAKE;

    if (setpoint->mode == FB_MODE_POSITION)
        fb_polled_blend(bus, index, &setpoint->position, &setpoint->torque);
    bus->axes[index].holding = false;
    end = put_shift(end, moteus, index, now);
    end = PUT(end, WRITE | INT8 | 1, MODE, FB_MOTEUS_POSITION, WRITE | INT32 | 3, SET_POSITION);
    end = put_aim(end, moteus, index, now, setpoint);
    end = put_int32(end, setpoint->torque / TORQUE_UNIT);
    end = put_max_torque(end, torque_limit(&moteus->servos[index], &bus->link.feedback[index], setpoint));
    end = PUT(end, WRITE | INT8 | 2, SPEED_LIMIT, (uint8_t)NO_LIMIT, (uint8_t)NO_LIMIT);
    if (free)
        end = PUT(end, WRITE | INT8 | 2, KP_SCALE, 0, setpoint->mode == FB_MODE_BRAKE ? INT8_MAX : 0, WRITE | INT8 | 1,
                  ILIMIT_SCALE, 0);
    if (setpoint->mode == FB_MODE_TORQUE)
        end = fb_store(PUT(end, WRITE | INT16 | 1, TIMEOUT), moteus->torque_timeout, 2);
    /* Otherwise a shaft that has sagged past a bound could be neither braked nor driven back. */
    if (setpoint->mode <= FB_MODE_POSITION && is_outside(&bus->axes[index], bus->link.feedback[index].position))
        end = PUT(end, WRITE | INT8 | 1, IGNORE_BOUNDS, 1);
    /* With no position in the frame, the controller would take the direction of motion from the stop position. */
    if (setpoint->mode == FB_MODE_POSITION && !fb_polled_silent(bus, index, now))
        end = put_stop(end, moteus, index, setpoint);
    return end;
}

static uint8_t *put_command(fb_moteus *moteus, uint8_t *end, int index, int64_t now, const fb_command *command)
{
    fb_polled *bus = &moteus->bus;
    const fb_feedback *feedback = &bus->link.feedback[index];
    int64_t delay = bus->latency + index * moteus->spacing;
    fb_command setpoint = fb_polled_setpoint(bus, index, now, delay, command);
    double base = moteus->servos[index].base, farthest;

    /* The controller carries the position on at this velocity, so it is the one for the middle of the period. */
    setpoint.velocity = fb_polled_setpoint(bus, index, now, delay + bus->period / 2, command).velocity;
    farthest = fmax(fabs(feedback->position - base), setpoint.mode == FB_MODE_POSITION ? fabs(setpoint.position - base) : 0);
    if (setpoint.mode != FB_MODE_OFF && farthest > MAX_POSITION)
        fb_polled_latch(&bus->axes[index], FB_FAULT_OTHER, FB_HOST_OUT_OF_RANGE);
    switch (fb_polled_decide(bus, index, now, &setpoint)) {
    case FB_ACTION_NONE:
        return end;
    case FB_ACTION_SWITCH_OFF:
        return PUT(end, WRITE | INT8 | 1, MODE, FB_MOTEUS_STOPPED);
    default:
        return put_setpoint(end, moteus, index, now, &setpoint);
    }
}

static int64_t send_cycle(fb_link *link, int64_t now, const fb_command *commands)
{
    fb_moteus *moteus = (fb_moteus *)link;
    fb_moteus_frame frames[FB_LINK_AXES];
    uint8_t lines[FB_LINK_AXES * FB_MOTEUS_LINE];
    int64_t size = 0, status;
    uint32_t source;

    for (int i = 0; i < link->axis_count; i++) {
        uint8_t *end = commands ? put_command(moteus, frames[i].bytes, i, now, &commands[i]) : frames[i].bytes;
        end = PUT(end, READ | INT32, 4, MODE, READ | INT8 | 3, VOLTAGE, READ | INT32 | 1, MILLISECONDS);
        if (moteus->servos[i].has_thermistor)
            end = PUT(end, READ | INT16 | 1, MOTOR_TEMPERATURE);
        frames[i].size = end - frames[i].bytes;
    }
    source = FB_MOTEUS_FIRST_SOURCE + (uint32_t)fb_polled_ask(&moteus->bus, now + moteus->bus.latency);
    for (int i = 0; i < link->axis_count; i++) {
        frames[i].id = FB_MOTEUS_WANTS_REPLY | source << 8 | moteus->bus.axes[i].id;
        frames[i].checksummed = moteus->checksums;
        frames[i].slow = moteus->slow;
        size += fb_moteus_line(lines + size, &frames[i]);
    }
    status = fb_link_write(link, now, lines, size);
    link->statistics.frames_sent += status == FB_LINK_OK;
    return status;
}

void fb_moteus_init(fb_moteus *moteus, fb_port *port, int64_t axis_count, int64_t baud)
{
    static const fb_dialect dialect = {{fb_polled_decode, send_cycle}, fb_moteus_find_line, handle, ALL_MODES};
    memset(moteus, 0, sizeof *moteus);
    fb_polled_init(&moteus->bus, &dialect, port, axis_count, baud);
    moteus->bus.longest = FB_MOTEUS_LINE;
}
