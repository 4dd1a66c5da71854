#include "fb_feetech.h"

#include <stdlib.h>
#include <string.h>

enum { TORQUE_ENABLE = 40, ACCELERATION = 41, GOAL_POSITION = 42, GOALS_SIZE = 7, SIGN = 0x8000 };
enum { FASTEST = 0, FASTEST_MARKED = 254 }; /* accelerations; both give the servo's cap */
enum { VOLTAGE_ERROR = 0x01, SENSOR_ERROR = 0x02, OVERHEATED = 0x04, OVERCURRENT = 0x08, OVERLOADED = 0x20 };
enum { ID_AT = 2, LENGTH_AT = 3, CODE_AT = 4, DATA_AT = 5, OVERHEAD = 6, REPORT_SIZE = sizeof(fb_feetech_report) };

static uint8_t checksum(const uint8_t *packet, int64_t size)
{
    unsigned sum = 0;
    for (int64_t i = ID_AT; i < size - 1; i++)
        sum += packet[i];
    return (uint8_t)~sum;
}

int64_t fb_feetech_packet(uint8_t *packet, uint8_t id, uint8_t instruction, const uint8_t *parameters, int64_t size)
{
    memcpy(packet, (uint8_t[]){0xFF, 0xFF, id, (uint8_t)(size + 2), instruction}, DATA_AT);
    memcpy(packet + DATA_AT, parameters, (size_t)size);
    packet[DATA_AT + size] = checksum(packet, size + OVERHEAD);
    return size + OVERHEAD;
}

int64_t fb_feetech_frame(const uint8_t *bytes, int64_t size, int64_t longest)
{
    int64_t total;
    if ((size > 0 && bytes[0] != 0xFF) || (size > 1 && bytes[1] != 0xFF) || (size > ID_AT && bytes[ID_AT] == 0xFF))
        return -1;
    if (size <= LENGTH_AT)
        return 0;
    total = CODE_AT + bytes[LENGTH_AT];
    if (total < OVERHEAD || total > longest)
        return -1;
    if (size < total)
        return 0;
    return checksum(bytes, total) == bytes[total - 1] ? total : -1;
}

int64_t fb_feetech_reply_size(int64_t axis_count, int64_t tag) { return axis_count * (OVERHEAD + REPORT_SIZE + tag); }

static int64_t load_sign_magnitude(const uint8_t bytes[2])
{
    int64_t word = fb_load_unsigned(bytes, 2);
    return word & SIGN ? SIGN - word : word;
}

static int64_t kind_of(uint8_t status)
{
    return status & (OVERLOADED | OVERCURRENT) ? FB_FAULT_OVERLOAD
           : status & OVERHEATED               ? FB_FAULT_OVERHEATED
           : status & SENSOR_ERROR             ? FB_FAULT_ENCODER
           : status & VOLTAGE_ERROR            ? FB_FAULT_VOLTAGE
           : status                            ? FB_FAULT_OTHER
                                               : FB_FAULT_NONE;
}

static void take(fb_feetech *feetech, int index, uint8_t error, const fb_feetech_report *report)
{
    fb_feetech_servo *servo = &feetech->servos[index];
    fb_feedback *feedback = &feetech->bus.link.feedback[index];
    fb_polled_axis *axis = &feetech->bus.axes[index];
    int64_t base = servo->goal.base;
    uint8_t status = fb_goal_errors(&servo->goal, error | report->status, report->voltage / 10.0);
    bool as_configured = fb_load_unsigned(report->torque_limit, 2) == servo->torque_limit, restarted;

    servo->marked = servo->marking && report->goals[0] != FASTEST;
    restarted = axis->configured && !(servo->limiting ? servo->marked : as_configured);
    servo->limiting &= !as_configured || axis->answered <= servo->lowered;
    if (restarted && !status) /* protection may lower the limit too */
        fb_polled_note_reset(&feetech->bus, index);
    feedback->position =
        fb_goal_track(&servo->goal, load_sign_magnitude(report->position), restarted || !servo->counts_turns);
    /* Forced over the seam, it may take any goal as a reason to go the long way round. It has to be switched off. */
    if (axis->running && servo->goal.base != base) {
        fb_polled_latch(axis, FB_FAULT_OTHER, FB_HOST_OUT_OF_RANGE);
        axis->configured = false;
    }
    feedback->velocity = (double)load_sign_magnitude(report->speed) * servo->speed_unit;
    feedback->voltage = report->voltage / 10.0;
    feedback->temperature = report->temperature;
    fb_polled_publish(&feetech->bus, index, report->torque_enable, kind_of(status), status);
}

static void handle(fb_polled *bus, int64_t now, const uint8_t *packet, int64_t size)
{
    int index;
    if (packet[ID_AT] == FB_FEETECH_BROADCAST)
        bus->link.statistics.echoes++;
    else if ((index = fb_polled_accept(bus, now, packet[ID_AT], size - OVERHEAD - REPORT_SIZE)) >= 0)
        take((fb_feetech *)bus, index, packet[CODE_AT], (const fb_feetech_report *)(packet + DATA_AT));
}

/* The parameters of a sync read or write, after its address and width. */
static uint8_t *put(uint8_t *end, uint8_t instruction, const uint8_t *parameters, const uint8_t *last)
{
    if (last - parameters <= 2)
        return end;
    return end + fb_feetech_packet(end, FB_FEETECH_BROADCAST, instruction, parameters, last - parameters);
}

static uint8_t *put_goal(uint8_t *end, const fb_feetech_servo *servo, int64_t goal)
{
    end = fb_store(end, llabs(goal) | (goal < 0 ? SIGN : 0), 2);
    end = fb_store(end, 0, 2); /* no time */
    return fb_store(end, servo->goal_speed, 2);
}

static uint8_t *put_goals(uint8_t *end, const fb_feetech_servo *servo, int64_t goal)
{
    return put_goal(fb_store(end, servo->marking ? FASTEST_MARKED : FASTEST, 1), servo, goal);
}

/* The torque limit for this cycle, which is a limit of the duty cycle. It is sent if `limiting` is then set. */
static int64_t plan_limit(fb_feetech_servo *servo, int64_t poll)
{
    int64_t limit = (int64_t)(1000 * servo->goal.duty_limit);
    if (limit >= servo->torque_limit)
        return servo->torque_limit;
    servo->marking = true;
    servo->limiting |= servo->marked;
    servo->lowered = poll;
    return limit;
}

/* Torque enable travels in one write with the goal. Sent apart, a lost goal would let the servo run to an old one. */
static uint8_t *put_commands(fb_feetech *feetech, uint8_t *end, int64_t now, const fb_command *commands)
{
    uint8_t starts[2 + (2 + GOALS_SIZE) * FB_LINK_AXES] = {TORQUE_ENABLE, 1 + GOALS_SIZE}, *start = starts + 2;
    uint8_t goals[2 + (1 + GOALS_SIZE) * FB_LINK_AXES] = {ACCELERATION, GOALS_SIZE}, *goal = goals + 2;
    uint8_t stops[2 + 2 * FB_LINK_AXES] = {TORQUE_ENABLE, 1}, *stop = stops + 2;
    uint8_t limits[2 + (2 + GOALS_SIZE) * FB_LINK_AXES] = {GOAL_POSITION, 1 + GOALS_SIZE}, *limited = limits + 2;
    bool lapsed = feetech->deadline && now > feetech->deadline;

    feetech->deadline = now + feetech->bus.watchdog;
    for (int i = 0; i < feetech->bus.link.axis_count; i++) {
        fb_feetech_servo *servo = &feetech->servos[i];
        int64_t id = feetech->bus.axes[i].id, ticks, limit;
        if (lapsed && feetech->bus.axes[i].running)
            fb_polled_latch(&feetech->bus.axes[i], FB_FAULT_WATCHDOG, FB_HOST_WATCHDOG);
        switch (fb_goal_plan(&feetech->bus, i, &servo->goal, now, &commands[i], &ticks)) {
        case FB_ACTION_SWITCH_OFF:
            stop = fb_store(fb_store(stop, id, 1), 0, 1);
            break;
        case FB_ACTION_SWITCH_ON:
            start = put_goals(fb_store(fb_store(start, id, 1), 1, 1), servo, ticks);
            break;
        case FB_ACTION_FOLLOW:
            limit = plan_limit(servo, feetech->bus.asked + 1);
            if (servo->limiting)
                limited = fb_store(put_goal(fb_store(limited, id, 1), servo, ticks), limit, 2);
            else
                goal = put_goals(fb_store(goal, id, 1), servo, ticks);
            break;
        case FB_ACTION_NONE:
            break;
        }
    }
    end = put(end, FB_FEETECH_SYNC_WRITE, stops, stop);
    end = put(end, FB_FEETECH_SYNC_WRITE, starts, start);
    end = put(end, FB_FEETECH_SYNC_WRITE, limits, limited);
    return put(end, FB_FEETECH_SYNC_WRITE, goals, goal);
}

static int64_t send_cycle(fb_link *link, int64_t now, const fb_command *commands)
{
    fb_feetech *feetech = (fb_feetech *)link;
    fb_polled *bus = &feetech->bus;
    uint8_t poll[2 + FB_LINK_AXES] = {TORQUE_ENABLE}, *id = poll + 2;
    uint8_t cycle[5 * (OVERHEAD + 2) + (3 + GOALS_SIZE) * FB_LINK_AXES], *end = cycle;
    int tag;

    if (now < bus->busy_until)
        return FB_LINK_FULL;
    if (commands)
        end = put_commands(feetech, end, now, commands);
    for (int i = 0; i < link->axis_count; i++)
        *id++ = bus->axes[i].id;
    tag = fb_polled_ask(bus, now + (end - cycle + OVERHEAD + (id - poll)) * link->byte_time);
    poll[1] = (uint8_t)(REPORT_SIZE + tag);
    end = put(end, FB_FEETECH_SYNC_READ, poll, id);
    return fb_goal_transmit(bus, now, cycle, end - cycle,
                            fb_feetech_reply_size(link->axis_count, tag) * link->byte_time + feetech->return_delay);
}

void fb_feetech_init(fb_feetech *feetech, fb_port *port, int64_t axis_count, int64_t baud)
{
    static const fb_dialect dialect = {{fb_polled_decode, send_cycle}, fb_feetech_frame, handle, FB_GOAL_MODES};
    memset(feetech, 0, sizeof *feetech);
    fb_polled_init(&feetech->bus, &dialect, port, axis_count, baud);
    feetech->bus.longest = fb_feetech_reply_size(1, FB_POLL_TAGS) + (2 + GOALS_SIZE) * axis_count;
}
