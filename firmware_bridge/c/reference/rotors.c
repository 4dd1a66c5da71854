/* Stands in for encoders and current loops: each axis is a free rotor with a little drag. */
#include "board.h"

#define INERTIA 0.002f /* kg m^2 */
#define DRAG 0.002f    /* N m s/rad */
#define DT (1.0f / BOARD_SERVO_RATE)
#define TURN 4294967296.0f

static struct rotor {
    uint32_t angle; /* in 2^-32 turn */
    float speed, torque;
} rotors[FB_DEVICE_AXES];

void board_sense(void *context, uint8_t axis, fb_sensors *sensors)
{
    (void)context;
    sensors->count = rotors[axis].angle / (UINT32_MAX / BOARD_COUNTS + 1);
    sensors->torque = rotors[axis].torque;
}

void board_drive(void *context, uint8_t axis, bool enabled, float torque)
{
    struct rotor *rotor = &rotors[axis];
    (void)context;
    rotor->torque = enabled ? torque : 0;
    rotor->speed += (rotor->torque - DRAG * rotor->speed) * (DT / INERTIA);
    rotor->angle += (uint32_t)(int32_t)(rotor->speed * (DT * TURN / 6.2831853f));
}
