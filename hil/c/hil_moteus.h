/* moteus controllers behind a line adapter, written from mjbots' reference. They share no code with the driver. */
#ifndef HIL_MOTEUS_H
#define HIL_MOTEUS_H

#include "hil_device.h"

enum hil_moteus_setting {
    HIL_MOTEUS_ID,
    HIL_MOTEUS_KP,
    HIL_MOTEUS_KI,
    HIL_MOTEUS_KD,
    HIL_MOTEUS_ILIMIT,
    HIL_MOTEUS_POSITION_MIN,
    HIL_MOTEUS_POSITION_MAX,
    HIL_MOTEUS_VELOCITY_LIMIT,
    HIL_MOTEUS_ACCEL_LIMIT,
    HIL_MOTEUS_TIMEOUT,
    HIL_MOTEUS_TIMEOUT_MODE,
    HIL_MOTEUS_TIMEOUT_TORQUE,
    HIL_MOTEUS_MAX_CURRENT,
    HIL_MOTEUS_RATIO,
    HIL_MOTEUS_SETTINGS
};

enum hil_moteus_adapter {
    HIL_MOTEUS_OBLIGING, /* an fdcanusb that answers a checksum with a checksum */
    HIL_MOTEUS_FDCANUSB, /* knows no checksums */
    HIL_MOTEUS_UART
};

/* Registers 0x020 to 0x02d. */
typedef struct hil_moteus_command {
    double position, velocity, torque, kp_scale, kd_scale, max_torque, stop_position, timeout;
    double velocity_limit, accel_limit, fixed_voltage, ilimit_scale, fixed_current, ignore_bounds;
} hil_moteus_command;

typedef struct hil_moteus_text {
    int size;
    char bytes[1024];
} hil_moteus_text;

/* Angles are in turns. */
typedef struct hil_moteus_servo {
    /* For the caller to fill in. */
    double flash[HIL_MOTEUS_SETTINGS];
    double torque_constant, short_circuit_damping; /* N m/A; N m s/rad */
    int home_state;

    hil_axis *axis;
    double settings[HIL_MOTEUS_SETTINGS];
    int mode, fault;
    hil_moteus_command command;
    double q_current, offset, goal, control_position, control_velocity, integral;
    bool arrived;
    int64_t booted_at, commanded_at, stepped_at;
    hil_moteus_text typed, printed;
    int unacknowledged; /* bytes of `printed` in the console's last numbered packet */
    uint8_t packet_number;
} hil_moteus_servo;

typedef struct hil_moteus {
    hil_device device;
    enum hil_moteus_adapter adapter;
    hil_moteus_servo servos[HIL_AXES];
    hil_moteus_text line;
    bool insists; /* on checksums */
} hil_moteus;

/* hil_moteus.c: lines and frames. Sets the functions; the caller fills in the servos. */
void hil_moteus_init(hil_moteus *bus);

/* hil_moteus_servo.c: registers and the control loop. Reading and writing return false for an unknown register. */
void hil_moteus_boot(hil_moteus_servo *servo, int64_t now);
void hil_moteus_step(hil_moteus_servo *servo, int64_t now);
bool hil_moteus_read(const hil_moteus_servo *servo, int64_t now, int number, double *value);
bool hil_moteus_write(hil_moteus_servo *servo, int number, double value);
/* Act on a frame that has written a mode, and then the command registers. */
void hil_moteus_obey(hil_moteus_servo *servo, int64_t now, int mode, const hil_moteus_command *command);

/* hil_moteus_console.c */
void hil_moteus_type(hil_moteus_servo *servo, const uint8_t *bytes, int size);
const char *hil_moteus_setting_name(int setting);

#endif
