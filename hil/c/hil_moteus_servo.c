#include "fb_link.h"
#include "hil_gearmotor.h"
#include "hil_moteus.h"

#include <math.h>
#include <string.h>

#define TURN (2 * M_PI)
#define COUNTS 16384.0 /* of the encoder on the board */

enum { STOPPED = 0, FAULT = 1, BY_CURRENT = 9, BY_POSITION = 10, TIMEOUT = 11, ZERO_VELOCITY = 12, BRAKE = 15 };
enum { OUTSIDE_BOUNDS = 39, TORQUE_LIMITED = 102, BOUND_LIMITED = 103, HOMED_TO_OUTPUT = 2 };

static double position(const hil_moteus_servo *servo)
{
    return round(servo->axis->angle / TURN * COUNTS) / COUNTS + servo->offset;
}
static double velocity(const hil_moteus_servo *servo) { return servo->axis->speed / TURN; }
static double given(double value, double otherwise) { return isnan(value) ? otherwise : value; }

static void recapture(hil_moteus_servo *servo)
{
    servo->goal = servo->control_position = position(servo);
    servo->control_velocity = velocity(servo);
    servo->integral = 0;
}

void hil_moteus_boot(hil_moteus_servo *servo, int64_t now)
{
    memcpy(servo->settings, servo->flash, sizeof servo->flash);
    servo->mode = servo->fault = servo->typed.size = servo->printed.size = servo->unacknowledged = 0;
    servo->offset = servo->home_state ? -round(servo->axis->angle / TURN) : -servo->axis->angle / TURN;
    servo->booted_at = servo->stepped_at = now;
}

bool hil_moteus_read(const hil_moteus_servo *servo, int64_t now, int number, double *value)
{
    const hil_axis *axis = servo->axis;
    if (number >= 0x020 && number <= 0x02d) {
        memcpy(value, (const char *)&servo->command + (size_t)(number - 0x020) * sizeof *value, sizeof *value);
        return true;
    }
    switch (number) {
    case 0x000: *value = servo->mode; break;
    case 0x001: *value = position(servo); break;
    case 0x002: case 0x051: *value = velocity(servo); break;
    case 0x003: *value = axis->torque; break;
    case 0x004: *value = axis->torque / servo->torque_constant; break;
    case 0x005: case 0x006: case 0x05e: case 0x05f: case 0x100: *value = 0; break;
    case 0x007: *value = axis->torque * axis->speed; break;
    case 0x00a: case 0x00e: *value = axis->temperature; break;
    case 0x00b: *value = servo->arrived; break;
    case 0x00c: *value = servo->home_state; break;
    case 0x00d: *value = axis->voltage; break;
    case 0x00f: *value = servo->fault; break;
    case 0x038: *value = servo->control_position; break;
    case 0x039: *value = servo->control_velocity; break;
    case 0x03a: *value = axis->demand; break;
    case 0x03b: *value = position(servo) - servo->control_position; break;
    case 0x03c: *value = velocity(servo) - servo->control_velocity; break;
    case 0x050: *value = axis->angle / TURN - floor(axis->angle / TURN); break;
    case 0x058: *value = 3; break;
    case 0x070: *value = (int32_t)((now - servo->booted_at) / 1000000); break;
    case 0x101: *value = 0x010000; break;
    case 0x102: *value = 5; break;
    case 0x110: *value = servo->settings[HIL_MOTEUS_ID]; break;
    case 0x150: case 0x151: case 0x152: case 0x153: *value = servo->flash[HIL_MOTEUS_ID] * 0x01010101 + number; break;
    default: return false;
    }
    return true;
}

bool hil_moteus_write(hil_moteus_servo *servo, int number, double value)
{
    if (number == 0x01c || number == 0x01d) {
        servo->q_current = number == 0x01c ? given(value, 0) : servo->q_current;
    } else if ((number == 0x130 || number == 0x131) && fabs(value) < 32768) {
        servo->offset += number == 0x131 ? value - position(servo) : round(value - position(servo));
        servo->home_state = HOMED_TO_OUTPUT;
        recapture(servo);
    } else if (number == 0x133) {
        recapture(servo);
    } else {
        return false;
    }
    return true;
}

static bool is_outside(const hil_moteus_servo *servo, double place)
{
    return !servo->command.ignore_bounds &&
           (place < servo->settings[HIL_MOTEUS_POSITION_MIN] || place > servo->settings[HIL_MOTEUS_POSITION_MAX]);
}

void hil_moteus_obey(hil_moteus_servo *servo, int64_t now, int mode, const hil_moteus_command *command)
{
    bool entering = mode != servo->mode;
    if (mode == STOPPED)
        servo->mode = servo->fault = 0;
    if (servo->mode == FAULT || servo->mode == TIMEOUT ||
        (mode != BY_CURRENT && mode != BY_POSITION && mode != ZERO_VELOCITY && mode != BRAKE))
        return;
    servo->mode = mode;
    servo->command = *command;
    servo->command.velocity = given(command->velocity, 0);
    servo->commanded_at = now;
    if (entering)
        recapture(servo);
    servo->goal = command->position - servo->command.velocity * (double)(now - servo->stepped_at) * 1e-9;
    if (entering && mode == BY_POSITION && is_outside(servo, position(servo))) {
        servo->mode = FAULT;
        servo->fault = OUTSIDE_BOUNDS;
    }
}

/* A limit that is NaN is the configured one; one that is negative, or NaN there too, is none. */
static double limit(double commanded, double configured)
{
    double value = given(commanded, configured);
    return value >= 0 ? value : INFINITY;
}

/* Match the line goal + speed t within the limits. Without a goal, only the speed is matched. */
static void advance(hil_moteus_servo *servo, double speed, double speed_limit, double accel_limit, double dt)
{
    double gap = given(servo->goal - servo->control_position, 0), wanted;
    servo->goal += speed * dt;
    if (isinf(speed_limit) && isinf(accel_limit)) {
        servo->control_position += gap;
        wanted = servo->control_velocity = speed;
        gap = 0;
    } else {
        wanted = speed + (isinf(accel_limit) ? gap / dt : hil_clamp(gap / dt, sqrt(1.9 * accel_limit * fabs(gap))));
        servo->control_velocity +=
            hil_clamp(hil_clamp(wanted, speed_limit) - servo->control_velocity, accel_limit * dt);
    }
    servo->control_position += servo->control_velocity * dt;
    servo->arrived = fabs(gap) < 1e-5 && fabs(servo->control_velocity - wanted) < 1e-3;
    if (is_outside(servo, servo->control_position)) {
        const double *settings = servo->settings;
        servo->control_position =
            fmax(settings[HIL_MOTEUS_POSITION_MIN], fmin(servo->control_position, settings[HIL_MOTEUS_POSITION_MAX]));
        servo->control_velocity = 0;
        servo->fault = BOUND_LIMITED;
    }
}

static double follow(hil_moteus_servo *servo, const hil_moteus_command *command, double dt)
{
    const double *settings = servo->settings;
    double error;
    advance(servo, command->velocity, limit(command->velocity_limit, settings[HIL_MOTEUS_VELOCITY_LIMIT]),
            limit(command->accel_limit, settings[HIL_MOTEUS_ACCEL_LIMIT]), dt);
    error = servo->control_position - position(servo);
    servo->integral = hil_clamp(servo->integral + settings[HIL_MOTEUS_KI] * error * dt,
                                settings[HIL_MOTEUS_ILIMIT] * command->ilimit_scale);
    return settings[HIL_MOTEUS_KP] * command->kp_scale * error + servo->integral + command->torque +
           settings[HIL_MOTEUS_KD] * command->kd_scale * (servo->control_velocity - velocity(servo));
}

static double control(hil_moteus_servo *servo, int mode, double dt)
{
    static const hil_moteus_command stop = {
        .kp_scale = 1, .kd_scale = 1, .ilimit_scale = 1, .velocity_limit = NAN, .accel_limit = NAN};
    const double *settings = servo->settings;
    switch (mode) {
    case BY_CURRENT:
        return servo->q_current * servo->torque_constant;
    case BY_POSITION:
        return follow(servo, servo->mode == TIMEOUT ? &stop : &servo->command, dt);
    case ZERO_VELOCITY:
        return hil_clamp(-settings[HIL_MOTEUS_KD] * velocity(servo), settings[HIL_MOTEUS_TIMEOUT_TORQUE]);
    case BRAKE:
        return -servo->short_circuit_damping * servo->axis->speed;
    default:
        return 0;
    }
}

static void supervise(hil_moteus_servo *servo, int64_t now)
{
    static const int codes[] = {[FB_FAULT_OVERHEATED] = 38, [FB_FAULT_OVERLOAD] = 33, [FB_FAULT_VOLTAGE] = 40,
                                [FB_FAULT_ENCODER] = 35,    [FB_FAULT_OTHER] = 37};
    double timeout = servo->command.timeout == 0 ? servo->settings[HIL_MOTEUS_TIMEOUT] : servo->command.timeout;
    if (servo->mode == STOPPED || servo->mode == FAULT)
        return;
    servo->fault = codes[servo->axis->fault];
    if (servo->fault) {
        servo->mode = FAULT;
    } else if (servo->mode != TIMEOUT && (double)(now - servo->commanded_at) * 1e-9 > timeout) {
        if (servo->mode != BY_POSITION)
            recapture(servo);
        servo->mode = TIMEOUT;
        servo->goal = NAN;
    }
}

void hil_moteus_step(hil_moteus_servo *servo, int64_t now)
{
    double dt = fmax(1e-6, fmin((double)(now - servo->stepped_at) * 1e-9, 1e-3)), torque;
    double most = servo->settings[HIL_MOTEUS_MAX_CURRENT] * servo->torque_constant;
    int mode;

    servo->stepped_at = now;
    supervise(servo, now);
    mode = servo->mode == TIMEOUT ? (int)hil_clamp(servo->settings[HIL_MOTEUS_TIMEOUT_MODE], BRAKE) : servo->mode;
    torque = given(control(servo, mode, dt), 0);
    if (servo->mode == BY_POSITION || servo->mode == ZERO_VELOCITY)
        most = fmin(most, fabs(servo->command.max_torque));
    if (fabs(torque) > most)
        servo->fault = TORQUE_LIMITED;
    servo->axis->enabled = mode != STOPPED && mode != FAULT;
    servo->axis->demand = hil_clamp(torque, most);
}
