/* The simulated machine around its rigid-body model: motors, sensors, wires, devices and scripted events. */
#ifndef HIL_WORLD_H
#define HIL_WORLD_H

#include "fb_io.h"
#include "hil_device.h"
#include "hil_shared.h"

enum { HIL_CHUNK = 256, HIL_CHUNKS = 256 };

typedef struct hil_world hil_world;

typedef struct hil_chunk {
    int64_t due, size;
    uint8_t bytes[HIL_CHUNK];
} hil_chunk;

/* One direction of a wire. Bytes never overtake each other. */
typedef struct hil_line {
    int64_t written, taken; /* chunks */
    int64_t busy_until, last_due;
    hil_chunk chunks[HIL_CHUNKS];
} hil_line;

struct hil_bus {
    hil_world *world;
    hil_device *device;
    int64_t index, byte_time, latency;
    hil_line to_device, to_host;
    bool unplugged, unpowered;
    int64_t connection; /* raised by each unplugging, which kills the ports that are open */

    /* For serving in real time. */
    int fd;
    int64_t strict_baud; /* a client at another rate is not understood; 0 if any will do */
    int64_t read_at, usual_size, usual_interval;
};

/* The host's end of a bus in lockstep. */
typedef struct hil_port {
    fb_port port;
    hil_bus *bus;
    int64_t connection;
} hil_port;

enum { HIL_HARMONICS = 8 };

/* The sum of amplitude * sin(order * angle + phase). */
typedef struct hil_ripple {
    int64_t count;
    struct {
        double amplitude, order, phase;
    } harmonics[HIL_HARMONICS];
} hil_ripple;

/* angle = zero + scale * position, plus the error at that angle */
typedef struct hil_encoder {
    double zero, scale, noise;
    hil_ripple error;
} hil_encoder;

enum { HIL_CURVE_POINTS = 32 };

/* A rating that is unknown is 0, or infinite if it is a limit. */
typedef struct hil_motor {
    double peak_torque, stall_torque, no_load_speed, voltage;
    double supply; /* the supply's nominal voltage over the rated one */
    int64_t points;
    double speeds[HIL_CURVE_POINTS], torques[HIL_CURVE_POINTS]; /* the torque-speed curve at the nominal supply */
    double copper_loss;                                         /* W per (N m)^2 */
    /* The thermal model of rtkin/rig/thermal.py. */
    double heating;       /* K per (N m)^2, once settled */
    double growth;        /* of the winding's resistance, per K over the ambient */
    double speed_heating; /* K per rad/s */
    double housing_share, winding_time, housing_time;
    double cold_resistance; /* at the ambient temperature, over the datasheet's */
    double max_temperature;
    double torque_scale; /* the true torque constant over the one that the drive assumes */
    double torque_offset; /* the drive believes this torque when there is none */
    double current_lag;  /* the time constant of the current loop */
    double torque;       /* as the drive sees it: the current times the torque constant that it assumes */
    double true_torque;
    double temperature, housing_rise;
} hil_motor;

/* Cogging is at the shaft, and the rest at the joint. */
typedef struct hil_imperfections {
    bool any;
    hil_ripple cogging;
    double friction, breakaway_friction, stribeck_speed;
    double cable_neutral, cable_friction, cable_travel;
    double cable_drag; /* the present part of cable_friction */
} hil_imperfections;

enum hil_brakes { HIL_BRAKES_UNTIL_ENABLED, HIL_BRAKES_WHEN_OFF, HIL_BRAKES_NEVER };

typedef struct hil_drive {
    hil_motor motor;
    hil_imperfections imperfections;
    hil_encoder shaft_encoder, joint_encoder; /* the second has scale 0 if it is not fitted */
    hil_axis shaft, joint;
    double switch_below, switch_above;
    bool has_run;
} hil_drive;

typedef struct hil_imu {
    int64_t period; /* 0 without a sensor */
    int64_t delay, due;
    bool honest_timestamps, lost;
    double noise, rate_noise, bias[3], rate_bias[3];
    double alignment[4]; /* the sensor's axes in the base's: w, x, y, z */
    bool north_east_down; /* the axes of the world that it reports in, if they are not east, north and up */
} hil_imu;

struct hil_world {
    fb_clock clock;
    int64_t now, step, stepped_at, recorded_at;
    uint64_t wire_random, sensor_random;
    hil_shared *shared;

    hil_mechanics *mechanics;
    void (*step_mechanics)(hil_mechanics *mechanics);
    double *bodies; /* the model's, HIL_BODY_SIZE numbers for each link */
    double bare_bodies[HIL_LINKS * HIL_BODY_SIZE];

    int64_t drive_count, bus_count;
    hil_drive drives[HIL_JOINTS];
    hil_bus buses[HIL_BUSES];
    enum hil_brakes brakes;
    double ambient, supply_resistance;
    double supply_level, supply_target; /* as fractions of the motors' voltage */

    double gravity[3];                  /* in the base's axes, when it is at rest */
    double mounting[4], base[4];        /* the base in the world at rest and now, as quaternions */
    hil_imu imu;

    int64_t revision, review_at, enabled_at, stalled_until;
    int64_t active_count;
    hil_event *active[HIL_EVENTS];
};

/* hil_world.c. Python fills in the parameters, then starts the world at `now`. */
void hil_start(hil_world *world, int64_t now);
void hil_advance(hil_world *world, int64_t until);
void hil_power_up(hil_bus *bus);

/* hil_drive.c */
void hil_run_motors(hil_world *world);
void hil_read_sensors(hil_world *world);

/* hil_imperfections.c */
void hil_add_imperfections(hil_drive *drive, hil_joint *joint, double dt);
void hil_distort(const hil_ripple *error, double true_angle, hil_axis *axis);

/* hil_wire.c */
void hil_port_open(hil_port *port, hil_bus *bus);
bool hil_send(hil_bus *bus, const uint8_t *bytes, int64_t size);
int64_t hil_collect(hil_bus *bus, uint8_t *bytes, int64_t capacity);
void hil_deliver(hil_bus *bus);
int64_t hil_next_due(const hil_line *line);

/* hil_events.c. Reviewing begins and ends events; applying gives the active ones their effect on one step. */
void hil_review_events(hil_world *world);
void hil_apply_events(hil_world *world);

/* hil_base.c */
void hil_move_base(hil_world *world);
void hil_sample_imu(hil_world *world);

/* hil_random.c */
double hil_uniform(uint64_t *state);
double hil_gaussian(uint64_t *state, double deviation);

/* hil_serve.c: follow the system's clock and the buses' descriptors, until told to stop or a plug changes. */
void hil_serve(hil_world *world, int64_t host_period);

#endif
