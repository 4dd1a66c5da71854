/* moteus controllers behind a line adapter, written from mjbots' firmware. They share no code with the driver. */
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
    HIL_MOTEUS_KV,
    HIL_MOTEUS_POLES,
    HIL_MOTEUS_DERATE_CURRENT,
    HIL_MOTEUS_MAX_VELOCITY,
    HIL_MOTEUS_VELOCITY_DERATE,
    HIL_MOTEUS_MAX_DESIRED_RATE,
    HIL_MOTEUS_BEMF_FEEDFORWARD,
    HIL_MOTEUS_FIXED_VOLTAGE,
    HIL_MOTEUS_THERMISTOR,
    HIL_MOTEUS_OUTPUT_SOURCE,
    HIL_MOTEUS_OUTPUT_OFFSET,
    HIL_MOTEUS_OUTPUT_SIGN,
    HIL_MOTEUS_SOURCE_REFERENCE,
    HIL_MOTEUS_SETTINGS
};

enum hil_moteus_adapter {
    HIL_MOTEUS_OBLIGING, /* an fdcanusb that answers a checksum with a checksum */
    HIL_MOTEUS_FDCANUSB, /* knows no checksums */
    HIL_MOTEUS_UART,
    HIL_MOTEUS_LONG_BUS /* an fdcanusb on wiring that carries 1 Mbit/s, but not 5 */
};

enum hil_moteus_error { HIL_MOTEUS_DONE, HIL_MOTEUS_UNKNOWN_REGISTER, HIL_MOTEUS_NOT_WRITABLE };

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
    double short_circuit_damping; /* N m s/rad */
    double board_temperature;
    int firmware;
    bool has_absolute_encoder;

    hil_axis *axis;
    double settings[HIL_MOTEUS_SETTINGS];
    int mode, fault, home_state, commanded_mode;
    hil_moteus_command command;
    double q_current, offset, goal, control_position, control_velocity, integral;
    bool arrived;
    int64_t booted_at, commanded_at, enabled_at, stepped_at;
    hil_moteus_text typed, line, printed;
    int first_write;    /* bytes of `printed` that go out before the rest can; 0 if all can */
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

/* hil_moteus_servo.c: registers and the control loop. Reading returns false for an unknown register. */
void hil_moteus_boot(hil_moteus_servo *servo, int64_t now);
void hil_moteus_step(hil_moteus_servo *servo, int64_t now);
bool hil_moteus_read(const hil_moteus_servo *servo, int64_t now, int number, double *value);
enum hil_moteus_error hil_moteus_write(hil_moteus_servo *servo, int number, double value);
/* Act on a frame that has written a mode, and then the command registers. */
void hil_moteus_obey(hil_moteus_servo *servo, int64_t now, int mode, const hil_moteus_command *command);

/* hil_moteus_console.c. It runs what has been typed, but no command before the last one's output has been fetched. */
void hil_moteus_run_console(hil_moteus_servo *servo);
void hil_moteus_discard(hil_moteus_text *text, int size);
const char *hil_moteus_setting_name(int setting);

#endif
