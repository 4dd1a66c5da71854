#include "fb_encoder_check.h"

#include "fb_math_inline.h"

/* A pair of full pulses moves a free shaft by this many counts. The fewest still show one count against stiction of
 * half the full torque, with three times the expected inertia. More are used where the speed limit has room. */
#define FEWEST_COUNTS 12.0f
#define MOST_COUNTS 48.0f
#define PULSE_SPEED 0.4f   /* of max_speed */
#define GROWTH 3.0f        /* from pair to pair: larger overshoots a sticking shaft, smaller lets a free one drift */
#define FIRST_PULSE 0.0124f /* 1 / GROWTH^4, so the test is short even with a fine encoder */
#define FIRST_PULSE_SPEED 0.002f /* of max_speed; it matters for a strong motor on a very light shaft */
#define SATURATED 0.95f
/* At rest an integrating servo hunts from count to count with a light push. Pulses would only widen that. */
#define LIGHT_PUSH 0.05f
#define RESTING_THRESHOLD 4.0f
/* A shaft that needed a pair this strong (share times counts) is held by friction. It may rest this near to its target
 * without a push, for this long: otherwise the integral would keep it hunting, and every hunt would need a test. */
#define STICKING_PAIR 8.0f
#define RESTING_COUNTS 2.5f
#define RESTING_TIME 1.0f
#define BASELINE_TIME 0.3f /* s; a load changes more slowly than this, and a move ends faster */
#define OBSTACLE_COUNTS 2.5f
#define INVERTED_SHARE 0.6f /* more than the stiction that is allowed for */
/* From one window to the next, a reversed servo's acceleration rarely grows by this factor. A load step does. */
#define SUDDEN_GROWTH 3.0f
#define TRACKING_SLIP 0.25f /* of the reference's speed; a reversed servo never comes this close to it */

enum runaway_stage { CALM, OPPOSED, WATCHED, INVERTED, OVERLOADED };

void fb_encoder_check_init(fb_encoder_check *check, const fb_encoder_settings *settings)
{
    float count_time, longest;
    *check = (fb_encoder_check){.settings = *settings};
    if (!(settings->acceleration > 0)) {
        check->settings.resolution = 0;
        return;
    }
    count_time = root(settings->resolution / settings->acceleration);
    longest = smaller(PULSE_SPEED * settings->max_speed / settings->acceleration, root(MOST_COUNTS) * count_time);
    check->pulse_time = larger(larger(longest, root(FEWEST_COUNTS) * count_time), settings->shortest_pulse);
    check->speed_step = smaller(0.1f * settings->acceleration * check->pulse_time, 0.05f * settings->max_speed);
    check->speed_step = larger(check->speed_step, 2 * settings->resolution / check->pulse_time);
}

static void reset_prediction(fb_encoder_check *check)
{
    check->still_time = check->free_travel = check->free_speed = check->integral = check->amplitude = 0;
}

void fb_encoder_check_restart(fb_encoder_check *check)
{
    reset_prediction(check);
    check->obstacle = 0;
    check->runaway_stage = CALM;
}

static bool is_last_pair(const fb_encoder_check *check) { return magnitude(check->amplitude) >= 1; }

/* The reading has changed, so the encoder works. */
static void note_change(fb_encoder_check *check, const fb_encoder_sample *sample)
{
    const fb_encoder_settings *settings = &check->settings;
    float interval = check->still_time, speed = sample->step / interval;

    check->obstacle_distance += sample->step;
    /* A shaft that presses against something, as in homing, can only be pulled back. Once is enough. */
    if (is_last_pair(check) && check->pressing && sample->step * check->direction < 0) {
        check->obstacle = check->direction;
        check->obstacle_distance = sample->step;
    }
    if (check->amplitude != 0) {
        float travel = magnitude(check->amplitude) * settings->acceleration * check->pulse_time * check->pulse_time;
        check->settling_time = 4 * (check->pulse_time + sample->delay) + 0.1f;
        check->went_back |= sample->step * check->direction < 0 && travel > STICKING_PAIR * settings->resolution;
        check->sticks = settings->integral_rate > 0 && travel > STICKING_PAIR * settings->resolution;
    } else if (check->settling_time <= 0) {
        check->sticks = check->went_back = false;
    }
    if (settings->integral_rate == 0)
        check->baseline += (sample->error - check->baseline) * smaller(interval / BASELINE_TIME, 1);
    reset_prediction(check);
    check->requested = false;
    check->last_interval = smaller(interval, settings->slowest_update);
    if (speed * sample->reference_speed > 0)
        check->free_speed = clamp(speed, magnitude(sample->reference_speed));
}

static bool is_at_obstacle(fb_encoder_check *check, float push)
{
    if (push * check->obstacle <= 0)
        check->obstacle = 0;
    return check->obstacle && magnitude(check->obstacle_distance) < OBSTACLE_COUNTS * check->settings.resolution;
}

static bool may_rest(fb_encoder_check *check, const fb_encoder_sample *sample)
{
    float one_count = check->settings.stiffness * check->settings.resolution;
    check->sticks &= sample->reference_speed == 0;
    return check->sticks && !check->requested && check->still_time < RESTING_TIME &&
           magnitude(sample->error) < RESTING_COUNTS * one_count;
}

static bool should_have_moved(fb_encoder_check *check, const fb_encoder_sample *sample, float push)
{
    const fb_encoder_settings *settings = &check->settings;
    float allowed = settings->threshold_counts * settings->resolution;
    check->integral += settings->integral_rate * sample->error * sample->dt;
    check->free_speed += settings->acceleration * clamp(push + check->integral, 1) * sample->dt;
    check->free_travel += check->free_speed * sample->dt;
    if (!sample->fresh || check->still_time <= 1.5f * check->last_interval)
        return false;
    if (magnitude(push) < LIGHT_PUSH && settings->integral_rate > 0)
        allowed *= RESTING_THRESHOLD;
    return magnitude(check->free_travel) > allowed || check->requested ||
           (check->sticks && check->still_time >= RESTING_TIME);
}

/* Whether a pulse in the direction of motion could take a free shaft past the speed limit. */
static bool is_near_speed_limit(const fb_encoder_check *check, const fb_encoder_sample *sample)
{
    float gain = check->settings.acceleration * check->pulse_time, speed = magnitude(sample->reference_speed);
    return speed + 2 * gain > check->settings.max_speed && speed > 0.5f * gain;
}

static void begin_pulses(fb_encoder_check *check, const fb_encoder_sample *sample, float push)
{
    float gentle = FIRST_PULSE_SPEED * check->settings.max_speed / (check->settings.acceleration * check->pulse_time);
    float least = check->settings.integral_rate > 0 ? smaller(FIRST_PULSE, gentle) : FIRST_PULSE;
    /* The first pulse is a little more than the push that has not been enough. */
    float size = larger(least, (check->went_back && magnitude(push) < 1 ? 0.3f : 1.3f) * magnitude(push));
    check->direction = (int8_t)sign_of(check->free_travel != 0 ? check->free_travel : sample->error);
    check->amplitude = (is_near_speed_limit(check, sample) ? -sign_of(sample->reference_speed) : check->direction) * size;
    check->elapsed = 0;
    check->pressing = sample->demand * check->direction >= SATURATED;
    /* The push would go on driving a free shaft during the test. But a shaft that sticks must not be walked away
     * from its target, by one test after another. */
    check->withdrawn = check->went_back ? 0 : push;
}

/* Next to the speed limit a pulse must not add to the speed, so the braking half comes first. */
static void begin_last_pair(fb_encoder_check *check, const fb_encoder_sample *sample, float push)
{
    check->direction = (int8_t)sign_of(push);
    check->amplitude = is_near_speed_limit(check, sample) ? -sign_of(sample->reference_speed) : sign_of(push);
    check->elapsed = 0;
}

/* Without an integral a free shaft only creeps, so there is time for longer pulses, which need not be so large. */
static float half_time(const fb_encoder_check *check)
{
    if (check->settings.integral_rate > 0 || is_last_pair(check))
        return check->pulse_time;
    return check->pulse_time / root(larger(magnitude(check->amplitude), 0.1f));
}

static uint8_t check_frozen(fb_encoder_check *check, const fb_encoder_sample *sample)
{
    float push = sample->error - check->baseline + check->settings.damping * sample->reference_speed, pulse;
    bool begins = check->amplitude == 0;

    if (begins) {
        if (may_rest(check, sample)) {
            check->share = -push;
            return FB_ENCODER_ADD;
        }
        if (is_at_obstacle(check, push) || !should_have_moved(check, sample, push))
            return FB_ENCODER_TRUSTED;
        begin_pulses(check, sample, push);
    } else {
        check->elapsed += sample->dt;
    }
    if (begins ? is_last_pair(check) : !is_last_pair(check) && magnitude(push) >= 1)
        begin_last_pair(check, sample, push);
    check->pressing |= push * check->direction >= 1;
    if (!is_last_pair(check) && check->elapsed + 0.5f * sample->dt >= 2 * half_time(check)) {
        float size = magnitude(check->amplitude);
        check->amplitude *= size < 0.4f ? smaller(GROWTH, 0.6f / size) : GROWTH; /* no leap from weak to full */
        check->elapsed = 0;
        if (is_last_pair(check)) /* turning it round undoes the travel of the pairs before */
            check->amplitude = (is_near_speed_limit(check, sample) ? 1 : -1) * sign_of(check->amplitude);
    }

    pulse = check->elapsed + 0.5f * sample->dt < half_time(check) ? check->amplitude : -check->amplitude;
    if (!is_last_pair(check)) {
        check->share = pulse - (is_near_speed_limit(check, sample) ? push : check->withdrawn);
        return FB_ENCODER_ADD;
    }
    /* Twice the full torque saturates the drive even against an integral that has wound up at an obstacle. */
    pulse = sign_of(pulse) * (check->settings.integral_rate == 0 ? 1 : check->pressing ? 2 : 1.2f);
    check->share = check->baseline + (check->elapsed + 0.5f * sample->dt < 2 * check->pulse_time ? pulse : 0);
    return sample->fresh && check->elapsed >= 2 * check->pulse_time + sample->delay ? FB_ENCODER_FROZEN
                                                                                    : FB_ENCODER_REPLACE;
}

/* How long a drive that limits its acceleration takes to turn its torque round, beyond the delay. Otherwise about 0. */
static float turning_time(const fb_encoder_check *check, const fb_encoder_sample *sample)
{
    return 2 * larger(check->settings.shortest_pulse - 1.5f * sample->delay, 0);
}

/* A load that the servo can carry accelerates the shaft less and less. A reversed servo does so more and more. */
static bool is_running_away(fb_encoder_check *check, const fb_encoder_sample *sample)
{
    const fb_encoder_settings *settings = &check->settings;
    float response = settings->damping * settings->acceleration; /* 1/s */
    float window = larger(sample->delay / 1.5f, smaller(0.4f / larger(response, 1), check->pulse_time));
    float speed = magnitude(sample->speed), wanted = magnitude(sample->reference_speed), rise, before;
    float slip = magnitude(sample->reference_speed - sample->speed);
    bool saturated = magnitude(sample->demand) >= SATURATED, comparable;
    /* The acceleration stops growing at the torque limit, and under the back EMF of a servo that sets a duty cycle. */
    float least_growth = saturated || settings->integral_rate == 0 ? 0.85f : 1.05f;

    /* In a fast move the reading turns round at once, and there is no time to watch it. It is then about as fast as
     * the reference, unless the readings are so far apart that it has sped up since. */
    if (check->runaway_stage == OPPOSED && sample->speed * sample->reference_speed < 0 && speed > 0.5f * wanted &&
        (speed < 1.5f * wanted || 2 * sample->dt > window) && wanted > 0.5f * settings->runaway_speed &&
        slip > settings->runaway_speed && (slip * settings->damping > 1 || slip > 2 * settings->runaway_speed))
        return true;
    if (check->runaway_time < window || !sample->fresh)
        return false;
    rise = (speed - check->runaway_from) / check->runaway_time;
    before = check->runaway_rise;
    comparable = (check->runaway_stage == WATCHED || saturated) && before * window > check->speed_step / 4;
    check->runaway_from = speed;
    check->runaway_rise = rise;
    /* A window in which the acceleration sets in holds the observer's lag, so the next one is not compared with it. */
    check->runaway_stage = rise > SUDDEN_GROWTH * before ? OPPOSED : WATCHED;
    check->runaway_time = 0;
    /* A drive that is slow to turn is tested earlier, unless the reference explains most of the speed. */
    if (slip > wanted)
        slip += smaller(4 * rise * turning_time(check, sample), 2 * slip);
    return comparable && rise > least_growth * before && slip > settings->runaway_speed;
}

static uint8_t check_reversed(fb_encoder_check *check, const fb_encoder_sample *sample)
{
    float push = sample->error + check->settings.damping * (sample->reference_speed - sample->speed);
    float speed = magnitude(sample->speed);

    if (!sample->knocked && speed > check->speed_step &&
        magnitude(sample->reference_speed - sample->speed) < TRACKING_SLIP * speed)
        check->has_tracked = true;
    check->runaway_time += sample->dt;
    if (sample->knocked && check->has_tracked) { /* a knock would look like a runaway, and spoil its test */
        check->runaway_stage = CALM;
    } else if (check->runaway_stage == INVERTED) {
        float onward = sample->speed * sign_of(check->share), turning = turning_time(check, sample);
        if (check->runaway_time <= sample->delay + turning)
            check->runaway_from = onward;
        else if (onward < check->runaway_from - check->speed_step)
            return FB_ENCODER_REVERSED;
        else if (check->runaway_time <= sample->delay + 2 * turning)
            check->runaway_from = larger(check->runaway_from, onward);
        else if (speed > check->runaway_from + check->speed_step ||
                 check->runaway_time > sample->delay + turning + 2 * check->pulse_time)
            check->runaway_stage = OVERLOADED;
    } else if (push * sample->speed >= 0 || check->runaway_stage == CALM) {
        check->runaway_stage = push * sample->speed >= 0 ? CALM : OPPOSED;
        check->runaway_from = speed;
        check->runaway_time = check->runaway_rise = 0;
    } else if (check->runaway_stage != OVERLOADED && is_running_away(check, sample)) {
        check->runaway_stage = INVERTED;
        check->runaway_from = speed;
        check->runaway_time = 0;
        check->share = INVERTED_SHARE * sign_of(sample->speed);
    }
    return check->runaway_stage == INVERTED ? FB_ENCODER_INVERT : FB_ENCODER_TRUSTED;
}

uint8_t fb_encoder_check_step(fb_encoder_check *check, const fb_encoder_sample *sample)
{
    uint8_t verdict;
    if (check->settings.resolution == 0)
        return FB_ENCODER_TRUSTED;
    check->still_time += sample->dt;
    if (sample->step != 0)
        note_change(check, sample);
    if (check->settling_time > 0) {
        check->settling_time -= sample->dt;
        /* Where the pulses have left the shaft must not be the reason for more of them. */
        if (check->settings.integral_rate == 0 && sample->step != 0)
            check->baseline = sample->error;
    }
    verdict = check_reversed(check, sample);
    return verdict != FB_ENCODER_TRUSTED || sample->step != 0 ? verdict : check_frozen(check, sample);
}
