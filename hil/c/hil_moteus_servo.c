#include "fb_link.h"
#include "hil_gearmotor.h"
#include "hil_moteus.h"

#include <math.h>
#include <string.h>

#define TURN (2 * M_PI)
#define COUNTS 16384.0 /* of the encoder on the board */
#define KV_TO_TORQUE 8.26993 /* N m/A for a Kv of 1 rpm/V */
#define POSITION_DERATE 0.02 /* turns past a bound, where the torque away from it has faded to 0 */
#define DERATE_TEMPERATURE 50.0 /* of the board; the current limit falls from here to the fault temperature */
#define FAULT_TEMPERATURE 75.0

enum { STOPPED = 0, FAULT = 1, CALIBRATING = 3, BY_CURRENT = 9, BY_POSITION = 10, TIMEOUT = 11, ZERO_VELOCITY = 12 };
enum { BRAKE = 15, HOMED_TO_OUTPUT = 2, NEGATIVE_LIMITS_FIRMWARE = 0x010A };
enum { NOT_CALIBRATED = 36, OUTSIDE_BOUNDS = 39, STOP_WITH_LIMITS = 45, NO_ACCEL_LIMIT = 47 };
enum { TORQUE_LIMITED = 102, BOUND_LIMITED = 103 };
/* Without torque, while the gate driver starts and the current sensors are zeroed over 256 cycles at 30 kHz. */
enum { START_TIME = 12500000 /* ns */ };

static double ratio(const hil_moteus_servo *servo) { return servo->settings[HIL_MOTEUS_RATIO]; }
static double torque_constant(const hil_moteus_servo *servo)
{
    return KV_TO_TORQUE / servo->settings[HIL_MOTEUS_KV] / ratio(servo);
}
static double encoder(const hil_moteus_servo *servo) { return round(servo->axis->angle / TURN * COUNTS) / COUNTS; }
static double position(const hil_moteus_servo *servo) { return encoder(servo) + servo->offset; }
static double velocity(const hil_moteus_servo *servo) { return servo->axis->speed / TURN; }
static double given(double value, double otherwise) { return isnan(value) ? otherwise : value; }

static void recapture(hil_moteus_servo *servo)
{
    servo->control_position = position(servo);
    servo->control_velocity = velocity(servo);
    servo->integral = 0;
}

/* The offset that brings the position nearest to a value by whole turns of the rotor. */
static double nearest_offset(const hil_moteus_servo *servo, double value)
{
    double stored = servo->settings[HIL_MOTEUS_OUTPUT_OFFSET];
    return stored + ratio(servo) * round((value - encoder(servo) - stored) / ratio(servo));
}

void hil_moteus_boot(hil_moteus_servo *servo, int64_t now)
{
    memcpy(servo->settings, servo->flash, sizeof servo->flash);
    servo->mode = servo->fault = servo->unacknowledged = servo->first_write = 0;
    servo->typed.size = servo->line.size = servo->printed.size = 0;
    servo->home_state = servo->has_absolute_encoder;
    servo->offset = servo->has_absolute_encoder ? nearest_offset(servo, 0) : -servo->axis->angle / TURN;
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
    case 0x001: *value = servo->settings[HIL_MOTEUS_FIXED_VOLTAGE] ? 0 : remainder(position(servo), 65536); break;
    case 0x002: case 0x051: *value = velocity(servo); break;
    case 0x003: *value = axis->torque; break;
    case 0x004: *value = axis->torque / torque_constant(servo); break;
    case 0x005: case 0x006: case 0x05e: case 0x05f: case 0x100: *value = 0; break;
    case 0x007: *value = axis->torque * axis->speed; break;
    case 0x00a: *value = servo->settings[HIL_MOTEUS_THERMISTOR] ? axis->temperature : 0; break;
    case 0x00b: *value = servo->arrived; break;
    case 0x00c: *value = servo->home_state; break;
    case 0x00d: *value = axis->voltage; break;
    case 0x00e: *value = servo->board_temperature; break;
    case 0x00f: *value = servo->fault; break;
    case 0x038: *value = servo->control_position; break;
    case 0x039: *value = servo->control_velocity; break;
    case 0x03a: *value = axis->demand; break;
    case 0x03b: *value = position(servo) - servo->control_position; break;
    case 0x03c: *value = velocity(servo) - servo->control_velocity; break;
    case 0x050: *value = encoder(servo) / ratio(servo) - floor(encoder(servo) / ratio(servo)); break;
    case 0x058: *value = 3; break;
    /* The firmware starts its clock five minutes before the sign changes. */
    case 0x070: *value = (int32_t)((now - servo->booted_at) / 1000000 + INT32_MAX - 299999); break;
    case 0x101: *value = servo->firmware; break;
    case 0x102: *value = 5; break;
    case 0x150: case 0x151: case 0x152: case 0x153: *value = servo->flash[HIL_MOTEUS_ID] * 0x01010101 + number; break;
    default: return false;
    }
    return true;
}

/* The control loop works in counts of its own, so a new offset moves its target too. */
static void set_offset(hil_moteus_servo *servo, double offset)
{
    servo->goal += offset - servo->offset;
    servo->control_position += offset - servo->offset;
    servo->offset = offset;
    servo->home_state = HOMED_TO_OUTPUT;
}

enum hil_moteus_error hil_moteus_write(hil_moteus_servo *servo, int number, double value)
{
    double ignored;
    if (number == 0x01c || number == 0x01d) {
        servo->q_current = number == 0x01c ? given(value, 0) : servo->q_current;
    } else if (number == 0x130) {
        if (servo->has_absolute_encoder && fabs(value) < 32768)
            set_offset(servo, nearest_offset(servo, value));
    } else if (number == 0x131) {
        if (fabs(value) < 32768)
            set_offset(servo, value - encoder(servo));
    } else if (number == 0x133) {
        recapture(servo);
    } else {
        return hil_moteus_read(servo, 0, number, &ignored) ? HIL_MOTEUS_NOT_WRITABLE : HIL_MOTEUS_UNKNOWN_REGISTER;
    }
    return HIL_MOTEUS_DONE;
}

static bool is_outside(const hil_moteus_servo *servo, double place)
{
    return (!servo->command.ignore_bounds || servo->mode != BY_POSITION) &&
           (place < servo->settings[HIL_MOTEUS_POSITION_MIN] || place > servo->settings[HIL_MOTEUS_POSITION_MAX]);
}

/* A limit that is NaN is the configured one; one that is NaN there too is none. So is a negative one, except that
 * older firmware takes it literally, and then gets nowhere. */
static double limit(const hil_moteus_servo *servo, double commanded, int setting)
{
    double value = given(commanded, servo->settings[setting]);
    return value >= 0 ? value : value < 0 && servo->firmware < NEGATIVE_LIMITS_FIRMWARE ? 0 : INFINITY;
}

static void fail(hil_moteus_servo *servo, int fault)
{
    servo->mode = FAULT;
    servo->fault = fault;
}

static void enter_commanded_mode(hil_moteus_servo *servo)
{
    servo->mode = servo->commanded_mode;
    recapture(servo);
    if (servo->settings[HIL_MOTEUS_POLES] == 0)
        fail(servo, NOT_CALIBRATED);
    else if (servo->mode == BY_POSITION && is_outside(servo, position(servo)))
        fail(servo, OUTSIDE_BOUNDS);
}

void hil_moteus_obey(hil_moteus_servo *servo, int64_t now, int mode, const hil_moteus_command *command)
{
    if (mode == STOPPED)
        servo->mode = servo->fault = 0;
    if (servo->mode == FAULT || servo->mode == TIMEOUT ||
        (mode != BY_CURRENT && mode != BY_POSITION && mode != ZERO_VELOCITY && mode != BRAKE))
        return;
    servo->commanded_mode = mode;
    servo->command = *command;
    servo->command.velocity = given(command->velocity, 0);
    if (isnan(command->position) && !isnan(command->stop_position))
        servo->command.velocity = copysign(servo->command.velocity, command->stop_position - position(servo));
    servo->commanded_at = now;
    servo->goal = command->position - servo->command.velocity * (double)(now - servo->stepped_at) * 1e-9;
    if (servo->settings[HIL_MOTEUS_BEMF_FEEDFORWARD] != 0 &&
        isinf(limit(servo, command->accel_limit, HIL_MOTEUS_ACCEL_LIMIT))) {
        fail(servo, NO_ACCEL_LIMIT);
    } else if (!isnan(command->stop_position) && !(isinf(limit(servo, command->accel_limit, HIL_MOTEUS_ACCEL_LIMIT)) &&
                                                   isinf(limit(servo, command->velocity_limit, HIL_MOTEUS_VELOCITY_LIMIT)))) {
        fail(servo, STOP_WITH_LIMITS);
    } else if (servo->mode == STOPPED) {
        servo->mode = CALIBRATING;
        servo->enabled_at = now + START_TIME;
    } else if (servo->mode != CALIBRATING && servo->mode != mode) {
        enter_commanded_mode(servo);
    }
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
    double error, rate;
    advance(servo, command->velocity, limit(servo, command->velocity_limit, HIL_MOTEUS_VELOCITY_LIMIT),
            limit(servo, command->accel_limit, HIL_MOTEUS_ACCEL_LIMIT), dt);
    if ((servo->control_position - command->stop_position) * servo->control_velocity > 0) {
        servo->control_position = command->stop_position;
        servo->control_velocity = servo->command.velocity = 0;
        servo->goal = NAN;
    }
    rate = hil_clamp(servo->control_velocity,
                     settings[HIL_MOTEUS_MAX_DESIRED_RATE] != 0 ? settings[HIL_MOTEUS_MAX_DESIRED_RATE] : INFINITY);
    error = servo->control_position - position(servo);
    servo->integral = hil_clamp(servo->integral + settings[HIL_MOTEUS_KI] * error * dt,
                                settings[HIL_MOTEUS_ILIMIT] * command->ilimit_scale);
    return settings[HIL_MOTEUS_KP] * command->kp_scale * error + servo->integral + command->torque +
           settings[HIL_MOTEUS_KD] * command->kd_scale * (rate - velocity(servo));
}

static double control(hil_moteus_servo *servo, int mode, double dt)
{
    static const hil_moteus_command stop = {.kp_scale = 1, .kd_scale = 1, .ilimit_scale = 1, .stop_position = NAN,
                                            .velocity_limit = NAN, .accel_limit = NAN};
    const double *settings = servo->settings;
    switch (mode) {
    case BY_CURRENT:
        return servo->q_current * torque_constant(servo);
    case BY_POSITION:
        return follow(servo, servo->mode == TIMEOUT ? &stop : &servo->command, dt);
    case ZERO_VELOCITY:
        return hil_clamp(-settings[HIL_MOTEUS_KD] * velocity(servo), settings[HIL_MOTEUS_TIMEOUT_TORQUE]);
    case BRAKE:
        return -servo->short_circuit_damping * servo->axis->true_speed;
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
    } else if (servo->mode == CALIBRATING && now >= servo->enabled_at) {
        enter_commanded_mode(servo);
    } else if (servo->mode == BY_POSITION && (double)(now - servo->commanded_at) * 1e-9 > timeout) {
        servo->mode = TIMEOUT; /* no other mode has a watchdog */
        servo->goal = NAN;
    }
}

static double fading(double excess, double width) { return fmax(0, fmin(1 - excess / width, 1)); }

/* What is left of a torque under the limits of position, speed, current and the board's temperature. */
static double derated(const hil_moteus_servo *servo, double torque)
{
    const double *settings = servo->settings;
    double here = position(servo), current = settings[HIL_MOTEUS_MAX_CURRENT];
    double heat = fmax(0, (servo->board_temperature - DERATE_TEMPERATURE) / (FAULT_TEMPERATURE - DERATE_TEMPERATURE));
    double most = fmax(0, current + heat * (settings[HIL_MOTEUS_DERATE_CURRENT] - current));
    if (is_outside(servo, here))
        torque *= fading(torque > 0 ? here - settings[HIL_MOTEUS_POSITION_MAX] : settings[HIL_MOTEUS_POSITION_MIN] - here,
                         POSITION_DERATE);
    if (torque * velocity(servo) > 0)
        most = fmin(most, current * fading(fabs(velocity(servo)) - settings[HIL_MOTEUS_MAX_VELOCITY],
                                           settings[HIL_MOTEUS_VELOCITY_DERATE]));
    return hil_clamp(torque, most * torque_constant(servo));
}

void hil_moteus_step(hil_moteus_servo *servo, int64_t now)
{
    double dt = fmax(1e-6, fmin((double)(now - servo->stepped_at) * 1e-9, 1e-3)), wanted, torque;
    int mode;

    servo->stepped_at = now;
    supervise(servo, now);
    mode = servo->mode == TIMEOUT ? (int)hil_clamp(servo->settings[HIL_MOTEUS_TIMEOUT_MODE], BRAKE) : servo->mode;
    torque = wanted = given(control(servo, mode, dt), 0);
    if (servo->mode == BY_POSITION) /* in no other mode does the command's torque limit count */
        torque = hil_clamp(torque, fabs(servo->command.max_torque));
    if (mode != BRAKE)
        torque = given(derated(servo, torque), 0);
    if (torque != wanted && mode >= BY_CURRENT)
        servo->fault = TORQUE_LIMITED;
    servo->axis->enabled = mode >= BY_CURRENT;
    servo->axis->demand = torque;
}
