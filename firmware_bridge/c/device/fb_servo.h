/* One axis of a drive: observer, reference, servo law, watchdog and encoder checks.
 * Boards use it through fb_device.h.
 *
 * Times are microseconds on a counter that wraps. Floats are SI and only ever hold differences of positions.
 */
#ifndef FB_SERVO_H
#define FB_SERVO_H

#include "fb_encoder_check.h"
#include "fb_protocol.h"

/* An AVR with less than 128 kB of flash, such as an Uno's, also has only 2 to 4 kB of RAM. It gets fewer axes, and
 * leaves the encoder checks to the host. */
#if defined(__AVR__) && !defined(__AVR_HAVE_ELPM__)
#define FB_SMALL_PROCESSOR (1)
#else
#define FB_SMALL_PROCESSOR (0)
#endif

/* The servo filters take 84 bytes of RAM for each axis, and more time than an 8-bit processor has to spare. */
#ifndef FB_WITH_FILTERS
#ifdef __AVR__
#define FB_WITH_FILTERS (0)
#else
#define FB_WITH_FILTERS (1)
#endif
#endif

/* In 2^-40 turn, wrapping. The wire carries the top 48 bits. */
typedef uint64_t fb_angle;

enum { FB_ANGLE_BITS = 40, FB_ANGLE_SHIFT = 16 };

/* A second-order section in state-variable form, which stays accurate in single precision far below the servo rate. */
typedef struct fb_filter {
    float step;       /* tan(w dt / 2); 0 if the section is not used */
    float damping;    /* twice the damping ratio, plus `step` */
    float scale;      /* 1 / (1 + step * damping) */
    float high, band; /* the numerator's coefficients */
} fb_filter;

typedef struct fb_servo_settings {
    fb_angle min_position, max_position;
    float kp, ki, kd;
    float max_torque, max_speed, max_acceleration;
    float max_jump;           /* rad: how far a setpoint may lie from the shaft when switching on */
    float observer_bandwidth; /* rad/s */
    uint32_t coast, watchdog;
#if FB_WITH_FILTERS
    fb_filter filters[FB_PROTOCOL_FILTERS];
#endif
    uint8_t limits;      /* enum fb_limit_flag */
    uint8_t stop_action; /* enum fb_stop_action */
} fb_servo_settings;

typedef struct fb_motion {
    fb_angle position;
    float velocity, acceleration;
} fb_motion;

typedef struct fb_setpoint {
    fb_motion motion;
    float torque;
    uint32_t time;
} fb_setpoint;

typedef struct fb_servo {
    fb_servo_settings settings;
    fb_setpoint setpoint;
    fb_motion reference;
    fb_angle position;    /* as measured */
    float step;           /* from the measurement before */
    float resolution;     /* rad for one count. Set it before configuring; 0 switches the encoder checks off. */
    float observer_ahead; /* the observer's position less the measured one */
    float velocity;
    float integral;
    float setpoint_speed; /* of setpoints that move without giving a velocity */
    float excess; /* rad by which the reference has lately outrun the speed limit */
#if FB_WITH_FILTERS
    float filter_state[FB_PROTOCOL_FILTERS][2];
#endif
#if !FB_SMALL_PROCESSOR
    fb_encoder_check encoder_check;
#endif
    uint32_t fed_at;
    uint8_t mode;  /* enum fb_axis_mode */
    uint8_t fault; /* enum fb_axis_fault */
    bool configured;
    bool commanded; /* the host is in charge, and the watchdog runs */
    bool fresh;     /* the setpoint is younger than the coast time */
    bool locked;    /* the reference is on the setpoint's parabola, not steering towards it */
    bool testing;   /* the encoder check is changing the torque */
#if !FB_SMALL_PROCESSOR
    bool may_be_locked; /* its encoder has worked since another axis failed, and that one may have fallen against it */
#endif
} fb_servo;

void fb_servo_init(fb_servo *servo, fb_angle position);
bool fb_servo_configure(fb_servo *servo, const fb_servo_settings *settings);

/* Returns false if the setpoint was ignored because of its time. */
bool fb_servo_command(fb_servo *servo, uint32_t now, uint8_t mode, const fb_setpoint *setpoint);

/* Latch a fault and take an enum fb_stop_action. The first fault is kept, but an encoder's replaces the watchdog's. */
void fb_servo_trip(fb_servo *servo, uint8_t fault, uint8_t action);

/* Returns the torque to apply, `dt` seconds after the last step. */
float fb_servo_step(fb_servo *servo, uint32_t now, float dt, fb_angle position);

/* In place of fb_servo_step, for a motor that takes positions. Returns the radians from `position` to the reference. */
float fb_servo_step_reference(fb_servo *servo, uint32_t now, float dt, fb_angle position);

#endif
