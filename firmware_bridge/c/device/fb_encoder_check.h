/* Tests whether an encoder still follows its shaft, before the servo can push the shaft far on a false reading.
 *
 * A frozen reading looks like a shaft that sticks, and a reversed one like an overload. Waiting would not tell them
 * apart until the shaft had run away, so the check changes the torque for a moment and watches the reading:
 *
 * - Frozen: pairs of opposite pulses of growing size, which add up to no speed. They end at the first change of the
 *   reading. If even full torque in both directions changes nothing, the encoder is frozen or the shaft is jammed.
 * - Reversed: the reading speeds up against the torque. The torque is inverted for a few milliseconds. That speeds
 *   up an overloaded shaft even more, but brakes one whose encoder counts backwards.
 *
 * fb_servo.c runs this at the servo rate. The host runs it too, for drives that do not.
 * A "share" is a torque as a fraction of the full torque. All else is SI, at the shaft.
 */
#ifndef FB_ENCODER_CHECK_H
#define FB_ENCODER_CHECK_H

#include <stdbool.h>
#include <stdint.h>

typedef struct fb_encoder_settings {
    float resolution;     /* rad for one count; 0 switches the check off */
    float acceleration;   /* of the free shaft under full torque */
    float stiffness;      /* share for 1 rad of position error; 0 keeps a sticking shaft hunting */
    float damping;        /* share for 1 rad/s of velocity error */
    float integral_rate;  /* ki / kp; 0 for a servo that carries its load with a lasting error */
    float max_speed;      /* that the pulses should stay well under */
    float runaway_speed;  /* the velocity error above which a reversed encoder is suspected */
    float shortest_pulse; /* s, that the drive can carry out */
    float threshold_counts; /* counts that a free shaft would have moved before the pulses begin */
    float slowest_update; /* s, that a working encoder may take between two readings */
} fb_encoder_settings;

typedef struct fb_encoder_sample {
    float dt;
    float delay;  /* from asking for a torque until a reading can show its effect, as of now */
    float step;   /* the change of the reading since the last call */
    float error;  /* the share that the position error asks for */
    float demand; /* the share that the servo asks for in all */
    float reference_speed, speed;
    bool fresh;   /* the reading is a new one */
    bool knocked; /* another axis is off after a fault, so its falling joint may knock this one */
} fb_encoder_sample;

enum fb_encoder_verdict {
    FB_ENCODER_TRUSTED,
    FB_ENCODER_ADD,     /* add `share` to the servo's torque, and pause its integral */
    FB_ENCODER_REPLACE, /* use `share` in place of the proportional and derivative terms, and pause the integral */
    FB_ENCODER_INVERT,  /* the same, in the test for a reversed encoder, during which the shaft moves fast */
    FB_ENCODER_FROZEN,
    FB_ENCODER_REVERSED
};

/* All zeros is a check that is switched off. */
typedef struct fb_encoder_check {
    fb_encoder_settings settings;
    float share;      /* the result */
    float pulse_time; /* of each half of a pair */
    float speed_step; /* a change of speed that is more than noise */

    /* Since the reading last changed: where a shaft without friction would have got to. */
    float still_time, last_interval;
    float free_travel, free_speed, integral;
    float baseline;      /* the part of the error that is known to carry a load */
    float settling_time; /* left, in which the shaft comes to rest after pulses */

    float amplitude; /* of the pair under way, signed as its first half; 0 if there is none */
    float elapsed, withdrawn;
    float obstacle_distance;
    int8_t direction; /* in which the servo was pushing */
    int8_t obstacle;  /* the direction of one that has been found, or 0 */
    bool pressing;    /* the servo itself asked for full torque */
    bool sticks;      /* the last test has shown stiction */
    bool went_back;   /* a recent test has moved it against the push */
    bool requested;   /* set this to have the pulses begin in any case */

    bool has_tracked; /* the shaft has followed a moving reference, so its encoder counts the right way */
    uint8_t runaway_stage;
    float runaway_time, runaway_from, runaway_rise;
} fb_encoder_check;

void fb_encoder_check_init(fb_encoder_check *check, const fb_encoder_settings *settings);

/* Forget the test under way, as when the drive is switched off. */
void fb_encoder_check_restart(fb_encoder_check *check);

/* Returns an enum fb_encoder_verdict. */
uint8_t fb_encoder_check_step(fb_encoder_check *check, const fb_encoder_sample *sample);

#endif
