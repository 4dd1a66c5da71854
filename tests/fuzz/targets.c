#include "fuzz.h"

#include "fb_dynamixel.h"
#include "fb_feetech.h"
#include "fb_moteus.h"
#include "fb_native.h"
#include "hil_dynamixel.h"
#include "hil_feetech.h"
#include "hil_moteus.h"
#include "hil_native.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ONE_OF(...) ((const uint8_t[]){__VA_ARGS__}[pick(sizeof((const uint8_t[]){__VA_ARGS__}))])

enum { BAUD = 12000000 };
static const hil_gearmotor MOTOR = {.stall_torque = 4, .no_load_speed = 5, .voltage = 12};

static int64_t fill(uint8_t *bytes, uint32_t most)
{
    int64_t size = pick(4) ? pick(12) : pick(most + 1);
    for (uint32_t i = 0; i < most; i++)
        bytes[i] = pick_byte();
    return size;
}

/* ---- native ---- */

static fb_native *native_host;

static fb_link *new_native_link(fb_port *port)
{
    fb_native *native = native_host = malloc(sizeof *native);
    fb_native_init(native, port, FUZZ_AXES, BAUD);
    fb_native_resume(native, (uint16_t)pick(65536));
    native->device_axes = FUZZ_AXES;
    for (int8_t i = 0; i < FUZZ_AXES; i++)
        native->place[i] = i, native->driven[i] = true;
    return &native->link;
}

static hil_native *native_board;

static hil_device *new_native_device(void)
{
    hil_native *native = native_board = calloc(1, sizeof *native);
    hil_native_init(native);
    native->board.servo_rate = 1000;
    native->board.axis_count = FUZZ_AXES;
    for (uint8_t i = 0; i < FUZZ_AXES; i++)
        native->axes[i] = (fb_board_axis){i, FB_HAS_MOTOR | FB_ABSOLUTE_IN_TURN, 16384, i ? 16384 : 0};
    for (uint8_t i = pick(2) ? 1 : FUZZ_AXES; i < FUZZ_AXES; i++) { /* a hobby servo and a stepper */
        bool servo = i == 1;
        uint8_t features = FB_HAS_MOTOR | FB_POSITION_ONLY | FB_NO_ENCODER | (servo ? FB_ABSOLUTE_TURNS : 0);
        native->axes[i] = (fb_board_axis){i, features, 4000, 0, 0, -1000 * servo, 1000 * servo};
        native->motors[i] = (hil_position_motor){.kind = servo ? HIL_HOBBY_SERVO : HIL_STEPPER,
                                                 .count_angle = 2 * M_PI / 4000,
                                                 .servo = {1, 6, 12, 0.01, 0.03},
                                                 .stepper = {0.4, 50, 1e-4}};
    }
    return &native->device;
}

static void invent_native(message *made)
{
    uint8_t type = ONE_OF(FB_MSG_HELLO, FB_MSG_CONFIGURE, FB_MSG_CONFIGURE, FB_MSG_CLEAR, FB_MSG_POLL, FB_MSG_COMMAND,
                          FB_MSG_ASSUME, FB_MSG_INFO, FB_MSG_RESULT, FB_MSG_STATE, 0x7F);
    fb_writer frame;
    fb_frame_begin(&frame, type, type & FB_MSG_FROM_DEVICE ? native_host->sequence : ++native_host->sequence);
    if (type == FB_MSG_CONFIGURE) {
        fb_put(&frame, pick(4) | pick(3) << 8 | pick(4) << 16, 3);
        fb_put(&frame, 5000 | UINT64_C(50000) << 32, 8);
        for (int i = 0; i < 8; i++)
            fb_put_float(&frame, pick(20) ? 1 + (float)pick(500) : 3e38f);
        fb_put(&frame, 0, 6);
        fb_put(&frame, pick(1u << 30), 6);
    } else if (type == FB_MSG_ASSUME) {
        fb_put(&frame, pick(4), 1);
        fb_put(&frame, pick(2) ? pick(3000) - 1500 : (uint32_t)pick_byte() << 24, 4);
    } else {
        for (uint32_t size = pick(2) ? 0 : pick(FB_MAX_FRAME); size--;)
            fb_put(&frame, pick_byte(), 1);
    }
    fb_frame_end(&frame);
    memcpy(made->bytes, frame.bytes, (size_t)(made->size = (int64_t)frame.size));
}

/* Undoes the byte stuffing, however wrong it is, and frames the result anew. */
static void reseal_native(message *damaged)
{
    uint8_t plain[FUZZ_MESSAGE] = {0};
    int64_t size = 0;
    fb_writer frame;
    for (int64_t at = 2, next = damaged->size > 1 ? 1 + damaged->bytes[1] : 0; at < damaged->size - 1; at++) {
        plain[size++] = at == next ? 0 : damaged->bytes[at];
        next += at == next ? damaged->bytes[at] : 0;
    }
    fb_frame_begin(&frame, plain[0], (uint16_t)(plain[1] | plain[2] << 8));
    for (int64_t i = 3; i < size - 4; i++)
        fb_put(&frame, plain[i], 1);
    fb_frame_end(&frame);
    memcpy(damaged->bytes, frame.bytes, (size_t)(damaged->size = (int64_t)frame.size));
}

static void revive_native(fb_link *link)
{
    ((fb_native *)link)->restarted = false;
    native_board->firmware.in_sequence = false;
}

/* ---- what the bus servos share ---- */

static void revive_polled(fb_link *link)
{
    fb_polled *bus = (fb_polled *)link;
    bus->watchdog = 100000000;
    for (uint8_t i = 0; i < FUZZ_AXES; i++)
        bus->axes[i] = (fb_polled_axis){
            .id = i + 1,
            .configured = true,
            .min_position = i ? -2 : -INFINITY,
            .max_position = 2 + 2 * i,
            .holding = pick(2),
            .held_torque = 0.1};
}

static fb_goal_servo goal_servo(int index)
{
    return (fb_goal_servo){.high = 4095, .folds = index == 0, .lag = 0.04, .compliance = 0.1, .stopping = 0.01, .tolerated = 1};
}

/* ---- Dynamixel ---- */

static fb_link *new_dynamixel_link(fb_port *port)
{
    fb_dynamixel *dynamixel = malloc(sizeof *dynamixel);
    fb_dynamixel_init(dynamixel, port, FUZZ_AXES, BAUD);
    dynamixel->fast = pick(2);
    dynamixel->report_address = 124; /* the readings themselves, so that no indirect addresses are needed */
    dynamixel->watchdog = 1;
    for (int i = 0; i < FUZZ_AXES; i++)
        dynamixel->servos[i] = (fb_dynamixel_servo){.goal = goal_servo(i), .torque_unit = 0.003, .ripple = 0.01};
    revive_polled(&dynamixel->bus.link);
    return &dynamixel->bus.link;
}

static hil_device *new_dynamixel_device(void)
{
    hil_dynamixel *chain = calloc(1, sizeof *chain);
    hil_dynamixel_init(chain);
    for (uint8_t i = 0; i < FUZZ_AXES; i++) {
        chain->servos[i] = (hil_dynamixel_servo){.table = {[6] = 48,
                                                           [7] = i + 1,
                                                           [10] = (uint8_t)pick(14),
                                                           [11] = ONE_OF(0, 1, 3, 4, 5, 16),
                                                           [12] = ONE_OF(1, 255),
                                                           [31] = 80,
                                                           [32] = 250,
                                                           [37] = 3,
                                                           [39] = 3,
                                                           [49] = 15},
                                                 .motor = MOTOR,
                                                 .torque_unit = 0.005,
                                                 .senses_current = true,
                                                 .senses_supply = i == 1,
                                                 .p_gain = 800,
                                                 .indirect_data = i ? 224 : 208};
        memcpy(chain->servos[i].factory, chain->servos[i].table, HIL_DYNAMIXEL_EEPROM);
    }
    return &chain->device;
}

static void invent_dynamixel(message *made)
{
    uint8_t parameters[600],
        instruction = ONE_OF(1, 2, 2, 3, 3, 3, 3, 3, 4, 5, 0x10, 0x55, 0x82, 0x83, 0x8A, 0x92, 0x93, 0x9A);
    int64_t size = fill(parameters, sizeof parameters);
    if (pick(4))
        parameters[0] = (uint8_t)pick(256), parameters[1] = parameters[3] = 0;
    instruction = pick(300) ? instruction : ONE_OF(6, 8);
    made->size = fb_dynamixel_packet(made->bytes, instruction > 0x80 ? 0xFE : ONE_OF(1, 2, 3, 0xFE), instruction,
                                     parameters, size);
}

static void reseal_dynamixel(message *damaged)
{
    for (int64_t at = 0, size; at + 10 <= damaged->size; at += size) {
        uint8_t *packet = damaged->bytes + at;
        uint16_t crc = 0;
        size = 7 + fb_load_unsigned(packet + 5, 2);
        if (size < 10 || at + size > damaged->size)
            fb_store(packet + 5, (size = damaged->size - at) - 7, 2);
        for (int64_t bit = 0; bit < 8 * (size - 2); bit++)
            crc = (uint16_t)(crc << 1 ^ ((crc >> 15 ^ packet[bit / 8] >> (7 - bit % 8)) & 1 ? 0x8005 : 0));
        fb_store(packet + size - 2, crc, 2);
    }
}

/* ---- Feetech ---- */

static fb_link *new_feetech_link(fb_port *port)
{
    fb_feetech *feetech = malloc(sizeof *feetech);
    fb_feetech_init(feetech, port, FUZZ_AXES, BAUD);
    for (int i = 0; i < FUZZ_AXES; i++)
        feetech->servos[i] = (fb_feetech_servo){goal_servo(i), 0.0015, 3000, 1000, i == 1};
    revive_polled(&feetech->bus.link);
    return &feetech->bus.link;
}

static hil_device *new_feetech_device(void)
{
    hil_feetech *chain = calloc(1, sizeof *chain);
    hil_feetech_init(chain);
    for (uint8_t i = 0; i < FUZZ_AXES; i++)
        chain->servos[i] = (hil_feetech_servo){.eeprom = {[5] = i + 1,
                                                          [8] = 1,
                                                          [12] = i,
                                                          [13] = 70,
                                                          [14] = 250,
                                                          [16] = 0xE8,
                                                          [17] = 3,
                                                          [18] = pick_byte(),
                                                          [21] = 32,
                                                          [33] = ONE_OF(0, 0, 1, 2),
                                                          [85] = pick_byte()},
                                               .motor = MOTOR,
                                               .stall_current = 2};
    return &chain->device;
}

static void invent_feetech(message *made)
{
    uint8_t parameters[253], instruction = ONE_OF(0, 1, 2, 2, 3, 3, 4, 5, 0x82, 0x83);
    int64_t size = fill(parameters, sizeof parameters);
    parameters[0] = pick(8) ? (uint8_t)(6 + pick(90)) : parameters[0];
    made->size = fb_feetech_packet(made->bytes, instruction > 0x80 ? 0xFE : ONE_OF(1, 2, 3, 0xFE), instruction,
                                   parameters, size);
}

static void reseal_feetech(message *damaged)
{
    for (int64_t at = 0, size; at + 6 <= damaged->size; at += size) {
        uint8_t *packet = damaged->bytes + at, sum = 0;
        size = 4 + packet[3];
        if (at + size > damaged->size)
            packet[3] = (uint8_t)((size = damaged->size - at) - 4);
        for (int64_t i = 2; i < size - 1; i++)
            sum += packet[i];
        packet[size - 1] = (uint8_t)~sum;
    }
}

/* ---- moteus ---- */

static bool moteus_checksums;

static fb_link *new_moteus_link(fb_port *port)
{
    fb_moteus *moteus = malloc(sizeof *moteus);
    fb_moteus_init(moteus, port, FUZZ_AXES, BAUD);
    moteus->checksums = moteus_checksums = pick(2);
    for (int i = 0; i < FUZZ_AXES; i++)
        moteus->servos[i] = (fb_moteus_servo){
            .max_torque = i ? 1.2 : INFINITY, .has_thermistor = i == 1, .shift_step = i * M_PI, .shift_period = 20 * M_PI};
    revive_polled(&moteus->bus.link);
    return &moteus->bus.link;
}

static hil_device *new_moteus_device(void)
{
    hil_moteus *bus = calloc(1, sizeof *bus);
    hil_moteus_init(bus);
    bus->adapter = moteus_checksums ? ONE_OF(HIL_MOTEUS_OBLIGING, HIL_MOTEUS_UART) : HIL_MOTEUS_FDCANUSB;
    for (int i = 0; i < FUZZ_AXES; i++)
        bus->servos[i] = (hil_moteus_servo){
            .flash = {i + 1, 4, 1, 0.05, 1, -1, 1, 2, 9, 0.003, 10, 5, 30, 1, 40, 14, -20, 500},
            .board_temperature = 30 + 15 * i,
            .firmware = i ? 0x010100 : 0x0109,
            .has_absolute_encoder = i < 2};
    return &bus->device;
}

static int64_t put_subframe(uint8_t *bytes)
{
    static const char *const verbs[] = {"conf set",    "conf get", "conf enumerate\n", "conf write\n",
                                        "conf load\n", "d stop\n", "tel stop\n"};
    static const char *const values[] = {"1", "nan", "-inf", "1e38", "-7", "0", "x"};
    int64_t size = 2 + fill(bytes, 20);
    if (pick(5) == 0) {
        size = snprintf((char *)bytes + 3, 61, "%s %s %s\n", verbs[pick(7)],
                        hil_moteus_setting_name(1 + (int)pick(HIL_MOTEUS_SETTINGS - 1)), values[pick(7)]);
        memcpy(bytes, (uint8_t[]){0x40, 1, (uint8_t)size}, 3);
        return 3 + size;
    }
    bytes[0] = pick(4) ? (uint8_t)pick(0x32) : ONE_OF(0x40, 0x42, 0x44, 0x50);
    bytes[1] = bytes[0] >= 0x40 ? 1 : pick(2) ? (uint8_t)pick(0x72) : bytes[1];
    return size;
}

static void reseal_moteus(message *damaged)
{
    for (int64_t at = 0, start = 0; at + 2 < damaged->size; at++) {
        uint8_t crc = 0;
        start = damaged->bytes[at] == '\n' ? at + 1 : start;
        if (damaged->bytes[at] != '*')
            continue;
        for (int64_t bit = 8 * start; bit < 8 * at; bit++)
            crc = (uint8_t)(crc << 1 ^ ((crc >> 7 ^ damaged->bytes[bit / 8] >> (7 - bit % 8)) & 1 ? 0x97 : 0));
        memcpy(damaged->bytes + at + 1, (uint8_t[]){"0123456789ABCDEF"[crc >> 4], "0123456789ABCDEF"[crc & 15]}, 2);
    }
}

static void invent_moteus(message *made)
{
    uint8_t payload[3 * FB_MOTEUS_PAYLOAD];
    fb_moteus_frame frame = {.id = FB_MOTEUS_WANTS_REPLY | ONE_OF(1, 2, 3, 0x7F), .checksummed = moteus_checksums};
    bool reply = pick(4) == 0;
    frame.size = put_subframe(payload);
    frame.size += put_subframe(payload + frame.size);
    frame.size = frame.size < FB_MOTEUS_PAYLOAD ? frame.size : FB_MOTEUS_PAYLOAD;
    frame.id = reply ? 0x100 | (FB_MOTEUS_FIRST_SOURCE + pick(8)) : frame.id;
    memcpy(frame.bytes, payload, (size_t)frame.size);
    made->size = fb_moteus_line(made->bytes, &frame);
    if (reply) {
        memcpy(made->bytes, "OK\r\n\nrcv ", strlen("can send "));
        reseal_moteus(made);
    }
}

const target TARGETS[4] = {
    {"native", new_native_link, new_native_device, invent_native, reseal_native, revive_native},
    {"dynamixel", new_dynamixel_link, new_dynamixel_device, invent_dynamixel, reseal_dynamixel, revive_polled},
    {"feetech", new_feetech_link, new_feetech_device, invent_feetech, reseal_feetech, revive_polled},
    {"moteus", new_moteus_link, new_moteus_device, invent_moteus, reseal_moteus, revive_polled},
};
