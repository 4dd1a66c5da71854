/* Motors, their supply and the sensors on them. */
#include "fb_link.h"
#include "hil_world.h"

#include <math.h>

#define SUPPLY_TIME_CONSTANT 1e-3 /* s */
#define UNDERVOLTAGE 0.5          /* of the nominal voltage */
#define BRAKE_STRENGTH 2.0        /* of the peak torque */

static double clamp(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

/* The supply, less the back EMF, drives the current; the electronics cap it. */
static double available(const hil_motor *motor, double demand, double speed, double supply_level)
{
    double back_emf = speed / motor->no_load_speed;
    double lowest = motor->stall_torque * (-supply_level - back_emf);
    double highest = motor->stall_torque * (supply_level - back_emf);
    return clamp(clamp(demand, lowest, highest), -motor->peak_torque, motor->peak_torque);
}

static void heat(hil_motor *motor, double ambient, double dt)
{
    double settled = ambient + motor->heating * motor->torque * motor->torque;
    motor->temperature += (settled - motor->temperature) * dt / (motor->thermal_time_constant + dt);
}

static bool is_braked(const hil_world *world, const hil_drive *drive)
{
    if (world->brakes == HIL_BRAKES_WHEN_OFF)
        return !drive->shaft.enabled;
    return world->brakes == HIL_BRAKES_UNTIL_ENABLED && !drive->has_run;
}

static void note_enabled(hil_world *world, hil_drive *drive)
{
    drive->has_run = true;
    if (world->enabled_at < 0)
        world->enabled_at = world->review_at = world->now;
}

void hil_run_motors(hil_world *world)
{
    double dt = world->mechanics->dt, sag = 0;
    for (int i = 0; i < world->drive_count; i++) {
        hil_drive *drive = &world->drives[i];
        hil_motor *motor = &drive->motor;
        hil_joint *joint = &world->mechanics->joints[i];
        double scale = drive->shaft_encoder.scale, speed = scale * joint->rotor_speed, power;

        if (drive->shaft.enabled)
            note_enabled(world, drive);
        motor->torque = drive->shaft.enabled ? available(motor, drive->shaft.demand, speed, world->supply_level) : 0;
        heat(motor, world->ambient, dt);
        joint->drive = scale * motor->torque;
        joint->brake = is_braked(world, drive) ? BRAKE_STRENGTH * fabs(scale) * motor->peak_torque : 0;
        power = motor->torque * (speed + motor->copper_loss * motor->torque);
        sag += world->supply_resistance * power / (motor->voltage * motor->voltage);
    }
    world->supply_level +=
        (clamp(world->supply_target - sag, 0, 2) - world->supply_level) * dt / (SUPPLY_TIME_CONSTANT + dt);
}

static void read_encoder(hil_world *world, const hil_encoder *encoder, double position, double speed, hil_axis *axis)
{
    axis->angle = encoder->zero + encoder->scale * position + hil_gaussian(&world->sensor_random, encoder->noise);
    axis->speed = encoder->scale * speed;
}

static int64_t electronics_fault(const hil_world *world, const hil_motor *motor)
{
    if (motor->temperature > motor->max_temperature)
        return FB_FAULT_OVERHEATED;
    return world->supply_level < UNDERVOLTAGE ? FB_FAULT_VOLTAGE : FB_FAULT_NONE;
}

void hil_read_sensors(hil_world *world)
{
    for (int i = 0; i < world->drive_count; i++) {
        hil_drive *drive = &world->drives[i];
        const hil_joint *joint = &world->mechanics->joints[i];
        read_encoder(world, &drive->shaft_encoder, joint->rotor, joint->rotor_speed, &drive->shaft);
        read_encoder(world, &drive->joint_encoder, joint->q, joint->qd, &drive->joint);
        drive->shaft.torque = drive->motor.torque + drive->shaft.torque_error;
        drive->shaft.temperature = drive->motor.temperature;
        drive->joint.temperature = world->ambient;
        drive->shaft.voltage = drive->joint.voltage = drive->motor.voltage * world->supply_level;
        drive->shaft.switch_closed = drive->joint.switch_closed =
            joint->q <= drive->switch_below || joint->q >= drive->switch_above;
        drive->shaft.fault = electronics_fault(world, &drive->motor);
    }
}
