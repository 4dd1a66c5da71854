/* The swaying base and the inertial sensor on it. The attitude is a function of time; rates are its differences. */
#include "hil_world.h"

#include <math.h>
#include <string.h>

/* The values of a sway: three of each for roll, pitch and yaw, then the time that it takes to fade in and out. */
enum { AMPLITUDE = 0, FREQUENCY = 3, PHASE = 6, FADE = 9 };
enum { DIFFERENCE_STEP = 20000 /* ns */ };

typedef struct quaternion {
    double w, v[3];
} quaternion;

static quaternion product(quaternion a, quaternion b)
{
    quaternion c = {a.w * b.w, {0}};
    for (int i = 0; i < 3; i++) {
        int j = (i + 1) % 3, k = (i + 2) % 3;
        c.w -= a.v[i] * b.v[i];
        c.v[i] = a.w * b.v[i] + b.w * a.v[i] + a.v[j] * b.v[k] - a.v[k] * b.v[j];
    }
    return c;
}

static quaternion inverse(quaternion a) { return (quaternion){a.w, {-a.v[0], -a.v[1], -a.v[2]}}; }

/* Rz(yaw) Ry(pitch) Rx(roll) */
static quaternion from_angles(const double angles[3])
{
    quaternion result = {1, {0}};
    for (int i = 0; i < 3; i++) {
        quaternion turn = {cos(angles[i] / 2), {0}};
        turn.v[i] = sin(angles[i] / 2);
        result = product(turn, result);
    }
    return result;
}

static double fade(double s)
{
    s = fmin(1, fmax(0, s));
    return s * s * s * (10 + s * (6 * s - 15));
}

/* The base's rotation away from rest. */
static quaternion sway(const hil_world *world, int64_t time)
{
    double angles[3] = {0};
    for (int i = 0; i < world->active_count; i++) {
        const hil_event *event = world->active[i];
        const double *values = event->values;
        double t = (double)(time - event->start) * 1e-9, left = (double)event->duration * 1e-9 - t, strength;
        if (event->kind != HIL_SWAY)
            continue;
        strength = fade(t / values[FADE]) * fade(left / values[FADE]);
        for (int k = 0; k < 3; k++) {
            double phase = 2 * M_PI * values[FREQUENCY + k] * t + values[PHASE + k];
            angles[k] += strength * values[AMPLITUDE + k] * sin(phase);
        }
    }
    return from_angles(angles);
}

static quaternion sway_with_rates(const hil_world *world, int64_t time, double velocity[3], double acceleration[3])
{
    const double h = DIFFERENCE_STEP * 1e-9;
    quaternion now = sway(world, time);
    quaternion before = product(inverse(now), sway(world, time - DIFFERENCE_STEP));
    quaternion after = product(inverse(now), sway(world, time + DIFFERENCE_STEP));
    for (int i = 0; i < 3; i++) {
        velocity[i] = (after.v[i] - before.v[i]) / h;
        acceleration[i] = 2 * (after.v[i] + before.v[i]) / (h * h);
    }
    return now;
}

static void mount(const hil_world *world, quaternion rotation, double wxyz[4])
{
    const double *m = world->mounting;
    quaternion mounted = product((quaternion){m[0], {m[1], m[2], m[3]}}, rotation);
    wxyz[0] = mounted.w;
    memcpy(wxyz + 1, mounted.v, sizeof mounted.v);
}

static bool is_swaying(const hil_world *world)
{
    for (int i = 0; i < world->active_count; i++)
        if (world->active[i]->kind == HIL_SWAY)
            return true;
    return false;
}

void hil_move_base(hil_world *world)
{
    hil_mechanics *mechanics = world->mechanics;
    quaternion rotation, gravity = {0, {world->gravity[0], world->gravity[1], world->gravity[2]}};
    if (is_swaying(world)) {
        rotation = sway_with_rates(world, world->now, mechanics->angular_velocity, mechanics->angular_acceleration);
        gravity = product(product(inverse(rotation), gravity), rotation);
        mount(world, rotation, world->base);
    } else {
        memset(mechanics->angular_velocity, 0, sizeof mechanics->angular_velocity);
        memset(mechanics->angular_acceleration, 0, sizeof mechanics->angular_acceleration);
        memcpy(world->base, world->mounting, sizeof world->base);
    }
    memcpy(mechanics->gravity, gravity.v, sizeof gravity.v);
}

void hil_sample_imu(hil_world *world)
{
    hil_imu *imu = &world->imu;
    hil_imu_sample sample = {.time = world->now - (imu->honest_timestamps ? imu->delay : 0)};
    double acceleration[3], error[3];
    quaternion rotation, rate = {0, {0}};
    quaternion alignment = {imu->alignment[0], {imu->alignment[1], imu->alignment[2], imu->alignment[3]}};

    if (imu->period == 0 || imu->lost || world->now < imu->due)
        return;
    imu->due += ((world->now - imu->due) / imu->period + 1) * imu->period;
    rotation = product(sway_with_rates(world, world->now - imu->delay, rate.v, acceleration), alignment);
    rate = product(product(inverse(alignment), rate), alignment);
    for (int i = 0; i < 3; i++) {
        error[i] = imu->bias[i] + hil_gaussian(&world->sensor_random, imu->noise);
        sample.rate[i] = rate.v[i] + imu->rate_bias[i] + hil_gaussian(&world->sensor_random, imu->rate_noise);
    }
    mount(world, product(rotation, from_angles(error)), sample.wxyz);
    if (imu->north_east_down) { /* half a turn about north-east swaps north with east, and up with down */
        const double *q = sample.wxyz;
        rotation = product((quaternion){0, {sqrt(0.5), sqrt(0.5), 0}}, (quaternion){q[0], {q[1], q[2], q[3]}});
        sample.wxyz[0] = rotation.w;
        memcpy(sample.wxyz + 1, rotation.v, sizeof rotation.v);
    }
    for (int i = 0; i < world->bus_count; i++) {
        hil_device *device = world->buses[i].device;
        if (device->imu && !world->buses[i].unpowered)
            device->imu(device, &sample);
    }
}
