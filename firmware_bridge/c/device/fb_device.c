#include "fb_device.h"

#include "fb_filter_inline.h"

#include <math.h> /* for NAN only */
#include <string.h>

#define SEQUENCE_LAPSE INT32_C(2000000) /* microseconds of silence after which any sequence number is accepted */

enum {
    MAX_ATTITUDE_AGE = 30000,
    MAX_TORQUE_SAMPLES = 64,
    SETPOINT_SIZE = 18,
    VERSION_2_FEATURES = FB_POSITION_ONLY | FB_NO_ENCODER,
    CAPABILITIES = 0 /* version 2 has a bit for each optional request, and defines none yet */
};

static int32_t rounded(float x, int32_t low, int32_t high)
{
    if (!(x > (float)low))
        return low;
    return x < (float)high ? (int32_t)(x + (x < 0 ? -0.5f : 0.5f)) : high;
}

static int32_t counted(const fb_board_axis *info, uint32_t count, uint32_t before)
{
    uint32_t modulus = info->counter_modulus, forward;
    if (modulus == 0)
        return (int32_t)(count - before);
    forward = (count % modulus + modulus - before % modulus) % modulus;
    return (int32_t)(forward > modulus / 2 ? forward - modulus : forward);
}

/* Whole turns and counts are kept apart, so nothing is lost however far the shaft goes. */
static fb_angle add_counts(fb_device_axis *axis, const fb_board_axis *info, int32_t counts)
{
    int32_t per_turn = (int32_t)info->counts_per_turn;
    if (counts >= -axis->count_in_turn && counts < per_turn - axis->count_in_turn) {
        axis->count_in_turn += counts; /* the usual case, which spares an 8-bit processor two divisions */
    } else {
        int32_t in_turn = axis->count_in_turn + counts % per_turn + per_turn;
        axis->turns += (uint32_t)(counts / per_turn) + (uint32_t)(in_turn / per_turn) - 1;
        axis->count_in_turn = in_turn % per_turn;
    }
    return ((fb_angle)axis->turns << FB_ANGLE_BITS) +
           ((uint64_t)axis->count_in_turn * axis->count_scale >> (63 - FB_ANGLE_BITS));
}

static void sense(const fb_board *board, uint8_t index, fb_sensors *sensors)
{
    *sensors = (fb_sensors){.count = sensors->count, .torque = NAN, .temperature = NAN, .voltage = NAN};
    board->sense(board->context, index, sensors);
    if (sensors->fault != FB_AXIS_HEALTHY && (sensors->fault < FB_AXIS_OVERHEATED || sensors->fault > FB_AXIS_BOARD))
        sensors->fault = FB_AXIS_BOARD;
}

static bool has(const fb_board_axis *info, uint8_t features) { return (info->features & features) == features; }

static bool is_described_well(const fb_board *board, const fb_board_axis *info)
{
    if (info->counts_per_turn < 2 || info->counts_per_turn > (uint32_t)1 << FB_POSITION_BITS ||
        info->counter_modulus > (uint32_t)1 << 31 || info->min_count > info->max_count)
        return false;
    if (has(info, FB_POSITION_ONLY))
        return has(info, FB_HAS_MOTOR) && board->move;
    return !has(info, FB_NO_ENCODER); /* a servo loop needs an encoder */
}

/* 2^63 / counts, by long division. The compiler's own 64-bit division takes 700 bytes of flash on a Cortex-M. */
static uint64_t count_scale(uint32_t counts)
{
    uint64_t quotient = 0;
    uint32_t remainder = 1;
    for (uint8_t bit = 0; bit < 63; bit++) {
        remainder *= 2;
        quotient = 2 * quotient + (remainder >= counts);
        remainder -= remainder >= counts ? counts : 0;
    }
    return quotient;
}

bool fb_device_init(fb_device *device, const fb_board *board, uint32_t now)
{
    memset(device, 0, sizeof *device);
    if (board->axis_count == 0 || board->axis_count > FB_DEVICE_AXES || board->axis_count > FB_PROTOCOL_AXES ||
        board->servo_rate == 0)
        return false;
    device->board = board;
    device->sampled_at = now;
    for (uint8_t i = 0; i < board->axis_count; i++) {
        const fb_board_axis *info = &board->axes[i];
        fb_device_axis *axis = &device->axes[i];
        if (!is_described_well(board, info))
            return false;
        axis->counts_per_radian = (float)info->counts_per_turn * (1 / 6.28318531f);
        axis->count_scale = count_scale(info->counts_per_turn);
        sense(board, i, &axis->sensors);
        fb_servo_init(&axis->servo, add_counts(axis, info, (int32_t)axis->sensors.count));
        axis->servo.resolution = 1 / axis->counts_per_radian;
    }
    return true;
}

static void step_axis(fb_device *device, uint8_t index, uint32_t now, float dt)
{
    const fb_board *board = device->board;
    const fb_board_axis *info = &board->axes[index];
    fb_device_axis *axis = &device->axes[index];
    uint32_t before = axis->sensors.count;
    fb_servo *servo = &axis->servo;
    fb_angle position;

    sense(board, index, &axis->sensors);
    if (axis->sensors.fault != FB_AXIS_HEALTHY)
        fb_servo_trip(servo, axis->sensors.fault, FB_STOP_RELEASE);
    position = add_counts(axis, info, counted(info, axis->sensors.count, before));
    if (has(info, FB_POSITION_ONLY)) {
        float distance = fb_servo_step_reference(servo, now, dt, position) * axis->counts_per_radian;
        float speed = servo->reference.velocity + 0.5f * dt * servo->reference.acceleration; /* until the next step */
        board->move(board->context, index, servo->mode != FB_AXIS_OFF, distance, speed * axis->counts_per_radian);
    } else {
        float torque = fb_servo_step(servo, now, dt, position);
        if (has(info, FB_HAS_MOTOR))
            board->drive(board->context, index, servo->mode != FB_AXIS_OFF, torque);
    }
    axis->torque_sum = axis->sensors.torque + (device->torque_samples ? axis->torque_sum : 0);
}

#if FB_SMALL_PROCESSOR
#define note_failed_axes(device) ((void)0)
#else
static void note_failed_axes(fb_device *device)
{
    bool failed = false;
    for (uint8_t i = 0; i < device->board->axis_count; i++)
        failed |= device->axes[i].servo.configured && device->axes[i].servo.mode == FB_AXIS_OFF;
    for (uint8_t i = 0; i < device->board->axis_count; i++) {
        fb_servo *servo = &device->axes[i].servo;
        servo->may_be_locked = failed && (servo->may_be_locked || servo->step != 0);
    }
}
#endif

void fb_device_step(fb_device *device, uint32_t now)
{
    int32_t elapsed = (int32_t)(now - device->sampled_at);
    float dt = (float)(elapsed > 0 ? elapsed : 1) * 1e-6f;
    device->sampled_at = now;
    device->torque_samples %= MAX_TORQUE_SAMPLES;
    for (uint8_t i = 0; i < device->board->axis_count; i++)
        step_axis(device, i, now, dt);
    note_failed_axes(device);
    device->torque_samples++;
    if ((int32_t)(now - device->heard_at) > SEQUENCE_LAPSE)
        device->in_sequence = false;
    if ((int32_t)(now - device->attitude_at) > MAX_ATTITUDE_AGE)
        device->has_attitude = false;
}

void fb_device_set_attitude(fb_device *device, uint32_t sampled_at, const float wxyz[4], const float rate[3])
{
    for (int i = 0; i < 7; i++) {
        float scaled = i < 4 ? wxyz[i] * FB_QUATERNION_SCALE : rate[i - 4] * FB_RATE_SCALE;
        if (scaled != scaled) {
            device->has_attitude = false;
            return;
        }
        device->attitude[i] = (int16_t)rounded(scaled, -INT16_MAX, INT16_MAX);
    }
    device->attitude_at = sampled_at;
    device->has_attitude = true;
}

/* A host of version 1 can use any board that has nothing newer. It must refuse the others: it would take a count
 * that is only assumed for a measurement. */
static uint8_t version(const fb_board *board)
{
    for (uint8_t i = 0; i < board->axis_count; i++)
        if (board->axes[i].features & VERSION_2_FEATURES)
            return 2;
    return 1;
}

static void put_info(fb_writer *reply, const fb_device *device, uint16_t sequence)
{
    const fb_board *board = device->board;
    const char *letter = board->model;
    fb_frame_begin(reply, FB_MSG_INFO, sequence);
    fb_put(reply, version(board), 1);
    fb_put(reply, FB_WITH_FILTERS ? board->features : board->features & ~FB_HAS_FILTERS, 1);
    fb_put(reply, device->sequence, 2);
    fb_put(reply, board->servo_rate, 4);
    for (int i = 0; i < FB_MODEL_SIZE; i++)
        fb_put(reply, letter && *letter ? (uint8_t)*letter++ : 0, 1);
    fb_put(reply, board->axis_count, 1);
    for (uint8_t i = 0; i < board->axis_count; i++) {
        fb_put(reply, board->axes[i].id, 1);
        fb_put(reply, board->axes[i].features, 1);
        fb_put(reply, board->axes[i].counts_per_turn, 4);
    }
    if (version(board) >= 2) {
        fb_put(reply, CAPABILITIES, 2);
        for (uint8_t i = 0; i < board->axis_count; i++) {
            fb_put(reply, board->axes[i].max_count_rate, 4);
            fb_put(reply, (uint32_t)board->axes[i].min_count, 4);
            fb_put(reply, (uint32_t)board->axes[i].max_count, 4);
        }
    }
}

static void put_result(fb_writer *reply, const fb_device *device, enum fb_result result)
{
    fb_frame_begin(reply, FB_MSG_RESULT, device->sequence);
    fb_put(reply, result, 1);
}

static void put_age(fb_writer *frame, uint32_t now, uint32_t then)
{
    fb_put(frame, (uint16_t)rounded((float)(int32_t)(now - then), INT16_MIN, INT16_MAX), 2);
}

static void put_axis(fb_writer *frame, const fb_board_axis *info, const fb_device_axis *axis, uint8_t torque_samples)
{
    /* A position-only axis has no observer. Its reference's velocity goes with an assumed position only. */
    bool has_velocity = !has(info, FB_POSITION_ONLY) || has(info, FB_NO_ENCODER);
    float temperature = axis->sensors.temperature + FB_TEMPERATURE_OFFSET;
    fb_put(frame, (uint8_t)(axis->servo.mode | axis->sensors.switch_closed << 3 | axis->servo.fault << 4), 1);
    fb_put(frame, (axis->servo.position + ((fb_angle)1 << (FB_ANGLE_SHIFT - 1))) >> FB_ANGLE_SHIFT, 6);
    fb_put_float(frame, has_velocity ? axis->servo.velocity : NAN);
    fb_put_float(frame, torque_samples ? axis->torque_sum / torque_samples : axis->sensors.torque);
    fb_put(frame, temperature == temperature ? (uint8_t)rounded(temperature, 0, UINT8_MAX - 1) : UINT8_MAX, 1);
}

static void put_state(fb_writer *reply, fb_device *device, uint32_t now, uint8_t flags)
{
    float centivolts = device->axes[0].sensors.voltage * 100;
    fb_frame_begin(reply, FB_MSG_STATE, device->sequence);
    fb_put(reply, now, 4);
    put_age(reply, now, device->sampled_at);
    flags |= (device->greeted ? FB_STATE_GREETED : 0) | (device->has_attitude ? FB_STATE_ATTITUDE : 0);
    fb_put(reply, flags, 1);
    fb_put(reply, centivolts == centivolts ? (uint16_t)rounded(centivolts, 0, UINT16_MAX - 1) : UINT16_MAX, 2);
    for (uint8_t i = 0; i < device->board->axis_count; i++)
        put_axis(reply, &device->board->axes[i], &device->axes[i], device->torque_samples);
    device->torque_samples = 0;
    if (device->has_attitude) {
        put_age(reply, now, device->attitude_at);
        for (int i = 0; i < 7; i++)
            fb_put(reply, (uint16_t)device->attitude[i], 2);
    }
}

static fb_angle get_angle(fb_reader *frame) { return fb_get(frame, 6) << FB_ANGLE_SHIFT; }

static enum fb_result configure(fb_device *device, fb_reader *frame)
{
    uint8_t index = (uint8_t)fb_get(frame, 1);
    bool valid = true;
    fb_servo_settings settings;
    settings.stop_action = (uint8_t)fb_get(frame, 1);
    settings.limits = (uint8_t)fb_get(frame, 1) & (FB_LIMIT_BELOW | FB_LIMIT_ABOVE);
    settings.coast = (uint32_t)fb_get(frame, 4);
    settings.watchdog = (uint32_t)fb_get(frame, 4);
    settings.kp = fb_get_float(frame);
    settings.ki = fb_get_float(frame);
    settings.kd = fb_get_float(frame);
    settings.max_torque = fb_get_float(frame);
    settings.max_speed = fb_get_float(frame);
    settings.max_acceleration = fb_get_float(frame);
    settings.max_jump = fb_get_float(frame);
    settings.observer_bandwidth = fb_get_float(frame);
    settings.min_position = get_angle(frame);
    settings.max_position = get_angle(frame);
#if FB_WITH_FILTERS
    memset(settings.filters, 0, sizeof settings.filters);
    for (int i = 0; i < FB_PROTOCOL_FILTERS && frame->left && device->board->features & FB_HAS_FILTERS; i++) {
        float w = fb_get_float(frame), damping = fb_get_float(frame);
        float high = fb_get_float(frame), band = fb_get_float(frame);
        valid &= design_filter(&settings.filters[i], w, damping, high, band, (float)device->board->servo_rate);
    }
#endif
    if (!fb_frame_consumed(frame))
        return FB_RESULT_MALFORMED;
    if (index >= device->board->axis_count || !(device->board->axes[index].features & FB_HAS_MOTOR))
        return FB_RESULT_BAD_AXIS;
    return valid && fb_servo_configure(&device->axes[index].servo, &settings) ? FB_RESULT_OK : FB_RESULT_BAD_VALUE;
}

static uint8_t get_setpoint(fb_reader *frame, fb_setpoint *setpoint)
{
    uint8_t mode = (uint8_t)fb_get(frame, 1);
    if (mode >= FB_AXIS_POSITION) {
        setpoint->motion.position = get_angle(frame);
        setpoint->motion.velocity = fb_get_float(frame);
        setpoint->motion.acceleration = fb_get_float(frame);
        setpoint->torque = fb_get_float(frame);
    }
    return mode;
}

static bool is_command(const fb_device *device, const fb_reader *frame)
{
    size_t at = 0;
    for (uint8_t i = 0; i < device->board->axis_count; i++) {
        if (at >= frame->left || frame->next[at] > FB_AXIS_TORQUE)
            return false;
        at += frame->next[at] >= FB_AXIS_POSITION ? 1 + SETPOINT_SIZE : 1;
    }
    return at == frame->left && !frame->overrun;
}

static void command(fb_device *device, uint32_t now, fb_reader *frame, fb_writer *reply)
{
    fb_setpoint setpoint = {.time = (uint32_t)fb_get(frame, 4)};
    uint8_t flags = 0;
    if (!is_command(device, frame)) {
        put_result(reply, device, FB_RESULT_MALFORMED);
        return;
    }
    for (uint8_t i = 0; i < device->board->axis_count; i++) {
        uint8_t mode = get_setpoint(frame, &setpoint);
        if (mode == FB_AXIS_TORQUE && has(&device->board->axes[i], FB_POSITION_ONLY))
            setpoint.torque = NAN; /* refused like any other setpoint that makes no sense */
        if (!fb_servo_command(&device->axes[i].servo, now, mode, &setpoint))
            flags = FB_STATE_UNTIMELY;
    }
    put_state(reply, device, now, flags);
}

/* The first pulse makes a hobby servo jump to the position that it stands for, so the host may choose that. */
static enum fb_result assume(fb_device *device, uint32_t now, fb_reader *frame)
{
    const fb_board *board = device->board;
    uint8_t index = (uint8_t)fb_get(frame, 1);
    int32_t count = (int32_t)(uint32_t)fb_get(frame, 4);
    const fb_board_axis *info;
    if (!fb_frame_consumed(frame))
        return FB_RESULT_MALFORMED;
    if (index >= board->axis_count || !has(info = &board->axes[index], FB_NO_ENCODER | FB_ABSOLUTE_TURNS))
        return FB_RESULT_BAD_AXIS;
    if (device->axes[index].servo.mode != FB_AXIS_OFF || count < info->min_count || count > info->max_count)
        return FB_RESULT_BAD_VALUE;
    board->move(board->context, index, false, (float)count - (float)(int32_t)device->axes[index].sensors.count, 0);
    step_axis(device, index, now, 0);
    return FB_RESULT_OK;
}

static void clear(fb_device *device)
{
    for (uint8_t i = 0; i < device->board->axis_count; i++)
        device->axes[i].servo.fault = device->axes[i].sensors.fault;
}

/* Returns whether there is a reply. That overwrites the request, so each is read to its end first. */
static bool handle(fb_device *device, uint32_t now, fb_reader *frame, fb_writer *reply)
{
    if (frame->type & FB_MSG_FROM_DEVICE)
        return false; /* our own echo */
    if (frame->type == FB_MSG_HELLO) {
        device->greeted = true;
        put_info(reply, device, frame->sequence);
        return true;
    }
    if (device->in_sequence && (int16_t)(frame->sequence - device->sequence) <= 0)
        return false; /* duplicated or overtaken */
    device->sequence = frame->sequence;
    device->heard_at = now;
    device->in_sequence = true;

    switch (frame->type) {
    case FB_MSG_COMMAND:
        command(device, now, frame, reply);
        break;
    case FB_MSG_CONFIGURE:
        put_result(reply, device, configure(device, frame));
        break;
    case FB_MSG_ASSUME:
        put_result(reply, device, assume(device, now, frame));
        break;
    case FB_MSG_CLEAR:
        clear(device);
        put_state(reply, device, now, 0);
        break;
    case FB_MSG_POLL:
        put_state(reply, device, now, 0);
        break;
    default:
        put_result(reply, device, FB_RESULT_UNKNOWN);
    }
    return true;
}

void fb_device_receive(fb_device *device, uint32_t now, const uint8_t *bytes, size_t size)
{
    fb_reader frame;
    fb_parser *parser = &device->buffer.parser;
    fb_writer *reply = &device->buffer.reply;
    while (size--) {
        if (fb_parse(parser, *bytes++, &frame) == FB_PARSED_FRAME && handle(device, now, &frame, reply)) {
            fb_frame_end(reply);
            device->board->write(device->board->context, reply->bytes, reply->size);
            device->buffer.parser.size = 0;
        }
    }
}
