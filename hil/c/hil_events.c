/* The life of scripted events, and their effects other than those on bytes and on the base. */
#include "fb_os.h"
#include "hil_world.h"

#include <math.h>
#include <string.h>

/* Encoder faults strike the sensor that the controller reads. */
static hil_axis *encoder(hil_world *world, const hil_event *event)
{
    hil_drive *drive = &world->drives[event->target];
    return drive->joint_encoder.scale != 0 ? &drive->joint : &drive->shaft;
}

static void begin(hil_world *world, hil_event *event)
{
    switch (event->kind) {
    case HIL_UNPLUG:
        world->buses[event->target].connection++;
        break;
    case HIL_RESET:
        hil_power_up(&world->buses[event->target]);
        break;
    case HIL_FREEZE_ENCODER:
    case HIL_REVERSE_ENCODER:
        event->origin = encoder(world, event)->angle;
        break;
    case HIL_MOVE_BY_HAND:
        event->origin = world->mechanics->joints[event->target].q;
        break;
    case HIL_HEAT:
        world->drives[event->target].motor.temperature = event->values[0];
        break;
    }
}

static void finish(hil_world *world, hil_event *event)
{
    if (event->state == HIL_ACTIVE && event->kind == HIL_RESET)
        hil_power_up(&world->buses[event->target]);
    fb_store_release(&event->state, HIL_FREE);
}

/* Returns when the event next needs a look. */
static int64_t review(hil_world *world, hil_event *event)
{
    if (event->since_enabled && world->enabled_at >= 0) {
        event->start += world->enabled_at;
        event->since_enabled = 0;
    }
    if (!fb_load_acquire(&event->cancelled)) {
        if (event->since_enabled)
            return INT64_MAX;
        if (world->now < event->start)
            return event->start;
        if (event->state == HIL_PENDING) {
            event->start = world->now;
            begin(world, event);
            fb_store_release(&event->state, HIL_ACTIVE);
        }
        if (world->now < event->start + event->duration) {
            world->active[world->active_count++] = event;
            return event->start + event->duration;
        }
    }
    finish(world, event);
    return INT64_MAX;
}

static void set_conditions(hil_world *world)
{
    for (int i = 0; i < world->bus_count; i++)
        world->buses[i].unplugged = world->buses[i].unpowered = false;
    world->stalled_until = 0;
    world->supply_target = 1;
    world->imu.lost = false;
    memcpy(world->bodies, world->bare_bodies, sizeof world->bare_bodies);

    for (int i = 0; i < world->active_count; i++) {
        const hil_event *event = world->active[i];
        if (event->kind == HIL_UNPLUG)
            world->buses[event->target].unplugged = true;
        else if (event->kind == HIL_RESET)
            world->buses[event->target].unpowered = true;
        else if (event->kind == HIL_STALL_HOST && event->start + event->duration > world->stalled_until)
            world->stalled_until = event->start + event->duration;
        else if (event->kind == HIL_SAG)
            world->supply_target *= event->values[0];
        else if (event->kind == HIL_LOSE_IMU)
            world->imu.lost = true;
        else if (event->kind == HIL_PAYLOAD)
            memcpy(world->bodies + event->target * HIL_BODY_SIZE, event->values, sizeof event->values);
    }
}

/* Oldest first, so that the newer of two events that contradict each other wins. */
static void sort_active(hil_world *world)
{
    for (int i = 1; i < world->active_count; i++) {
        for (int k = i; k > 0 && world->active[k - 1]->start > world->active[k]->start; k--) {
            hil_event *later = world->active[k - 1];
            world->active[k - 1] = world->active[k];
            world->active[k] = later;
        }
    }
}

void hil_review_events(hil_world *world)
{
    int64_t revision = fb_load_acquire(&world->shared->revision);
    if (revision == world->revision && world->now < world->review_at)
        return;
    world->revision = revision;
    world->review_at = INT64_MAX;
    world->active_count = 0;
    for (int i = 0; i < HIL_EVENTS; i++) {
        hil_event *event = &world->shared->events[i];
        int64_t next = fb_load_acquire(&event->state) == HIL_FREE ? INT64_MAX : review(world, event);
        if (next < world->review_at)
            world->review_at = next;
    }
    sort_active(world);
    set_conditions(world);
}

/* The hand arrives a few steps early, so that it lets go of a machine at rest. */
static void guide(hil_world *world, const hil_event *event)
{
    hil_joint *joint = &world->mechanics->joints[event->target];
    double s = fmin(1, (double)(world->now - event->start) / (double)(event->duration - 4 * world->step));
    double wanted = event->origin + (event->values[0] - event->origin) * s * s * (3 - 2 * s);
    joint->held = true;
    joint->held_speed = (wanted - joint->q) / world->mechanics->dt;
}

static void apply(hil_world *world, const hil_event *event)
{
    double elapsed = (double)(world->now - event->start) * 1e-9;
    hil_axis *axis;
    switch (event->kind) {
    case HIL_FREEZE_ENCODER:
        axis = encoder(world, event);
        axis->angle = event->origin;
        axis->speed = 0;
        break;
    case HIL_JUMP_ENCODER:
        encoder(world, event)->angle += event->values[0];
        break;
    case HIL_REVERSE_ENCODER:
        axis = encoder(world, event);
        axis->angle = 2 * event->origin - axis->angle;
        axis->speed = -axis->speed;
        break;
    case HIL_JAM:
        world->mechanics->joints[event->target].held = true;
        break;
    case HIL_TRIP:
        world->drives[event->target].shaft.fault = (int64_t)event->values[0];
        break;
    case HIL_PUSH:
        world->mechanics->joints[event->target].push += event->values[0] * cos(2 * M_PI * event->values[1] * elapsed);
        break;
    case HIL_MOVE_BY_HAND:
        guide(world, event);
        break;
    }
}

void hil_apply_events(hil_world *world)
{
    for (int i = 0; i < world->drive_count; i++) {
        hil_joint *joint = &world->mechanics->joints[i];
        joint->held = false;
        joint->held_speed = joint->push = 0;
    }
    for (int i = 0; i < world->active_count; i++)
        apply(world, world->active[i]);
}
