#include "fb_sync.h"

enum {
    FIRST_WINDOW = 32000000, /* ns; windows grow up to the longest */
    LONGEST_WINDOW = 512000000,
    LONGEST_SILENCE = 1000000000,
    TOLERANCE = 300000, /* of a delay, or of the estimate's contradicting cause and effect */
    CONFIRMATION = 10000000,
    HOPELESS = 20000000
};

#define OFFSET_GAIN 0.6
#define DRIFT_GAIN 0.15
#define MAX_DRIFT 0.03 /* an untrimmed RC oscillator */

static double clamp(double x, double limit) { return x > limit ? limit : x < -limit ? -limit : x; }

static int64_t device_ns(const fb_sync *sync, int64_t host_time)
{
    int64_t elapsed = host_time - sync->host_anchor;
    return sync->device_anchor + elapsed + (int64_t)((double)elapsed * (sync->drift + sync->slew));
}

/* How far a reading of the device's clock is ahead of the estimate for that host time. */
static int64_t ahead(const fb_sync *sync, uint32_t device_time, int64_t host_time)
{
    int64_t estimate = device_ns(sync, host_time);
    return (int64_t)(int32_t)(device_time - (uint32_t)(estimate / 1000)) * 1000 - estimate % 1000;
}

uint32_t fb_sync_device_time(const fb_sync *sync, int64_t host_time)
{
    return (uint32_t)(device_ns(sync, host_time) / 1000);
}

int64_t fb_sync_host_time(const fb_sync *sync, uint32_t device_time, int64_t near)
{
    return near + (int64_t)((double)ahead(sync, device_time, near) / (1 + sync->drift + sync->slew));
}

void fb_sync_init(fb_sync *sync, int64_t byte_time)
{
    *sync = (fb_sync){.byte_time = byte_time, .latency = LONGEST_SILENCE};
}

void fb_sync_restart(fb_sync *sync) { sync->running = false; }

static void open_window(fb_sync *sync, int64_t now, int64_t length)
{
    sync->window = length < LONGEST_WINDOW ? length : LONGEST_WINDOW;
    sync->window_start = now;
    sync->least_error = INT64_MAX;
}

static void start(fb_sync *sync, int64_t host_time, uint32_t device_time)
{
    sync->host_anchor = host_time;
    sync->device_anchor = (int64_t)device_time * 1000;
    sync->slew = 0;
    sync->running = true;
    open_window(sync, host_time, FIRST_WINDOW);
}

static void move_anchor(fb_sync *sync, int64_t now, int64_t step)
{
    sync->device_anchor = device_ns(sync, now) + step;
    sync->host_anchor = now;
}

static void close_window(fb_sync *sync, int64_t now)
{
    double error = sync->least_error == INT64_MAX ? 0 : (double)sync->least_error;
    int64_t length = now - sync->window_start;
    move_anchor(sync, now, 0);
    open_window(sync, now, sync->window + sync->window / 4);
    sync->drift = clamp(sync->drift + DRIFT_GAIN * error / (double)length, MAX_DRIFT);
    sync->slew = clamp(OFFSET_GAIN * error / (double)(length > sync->window ? length : sync->window), MAX_DRIFT);
}

/* The estimate is provably wrong by `error`: put that right at once, and learn the drift faster for a while. */
static void step(fb_sync *sync, int64_t now, int64_t error)
{
    int64_t since = now - sync->host_anchor + FIRST_WINDOW;
    move_anchor(sync, now, error);
    sync->drift = clamp(sync->drift + DRIFT_GAIN * (double)error / (double)since, MAX_DRIFT);
    sync->slew = 0;
    open_window(sync, now, FIRST_WINDOW);
}

/* Returns true if this was the shortest round trip so far. */
static bool time_round_trip(fb_sync *sync, const fb_exchange *exchange)
{
    int64_t bytes = exchange->request_size + exchange->reply_size;
    int64_t round_trip = exchange->replied_by - exchange->sent_at;
    int64_t latency = (round_trip - bytes * sync->byte_time) / 2;
    if (latency >= sync->latency || round_trip < 0)
        return false;
    if (latency < 0)
        sync->byte_time = round_trip / bytes;
    sync->latency = latency < 0 ? 0 : latency;
    return true;
}

/* A host that was held up too cannot tell that the device was. So a request that seems to have arrived too early
 * counts only once all have for a while; until then, this returns a bound that says nothing. */
static int64_t confirmed(fb_sync *sync, int64_t now, int64_t at_most)
{
    bool first = sync->agreed_at == sync->observed_at;
    if (at_most >= -TOLERANCE) {
        sync->agreed_at = now;
        return at_most;
    }
    if (first)
        sync->agreed_at = now - 1;
    if (first || at_most > sync->mildest)
        sync->mildest = at_most;
    if (now - sync->agreed_at < CONFIRMATION)
        return INT64_MAX;
    sync->agreed_at = now;
    return sync->mildest;
}

void fb_sync_observe(fb_sync *sync, const fb_exchange *exchange)
{
    bool shortest = time_round_trip(sync, exchange);
    int64_t now = exchange->replied_by;
    int64_t earliest = exchange->sent_at + exchange->request_size * sync->byte_time + sync->latency;
    int64_t way_back = exchange->reply_size * sync->byte_time + sync->latency;
    int64_t at_most = ahead(sync, exchange->device_time, earliest); /* bounds on the estimate's error */
    int64_t at_least = ahead(sync, exchange->device_time, now - way_back);
    bool delayed = exchange->replied_after > earliest + way_back + TOLERANCE;

    if (!delayed)
        sync->prompt_at = now;
    else if (now - sync->prompt_at < LONGEST_SILENCE)
        at_most = 0; /* a device that was held up may have misdated the request */
    at_most = confirmed(sync, now, at_most);
    if (!sync->running || now - sync->observed_at > LONGEST_SILENCE || at_most < -HOPELESS || at_least > HOPELESS ||
        (sync->window == FIRST_WINDOW && shortest))
        start(sync, earliest, exchange->device_time);
    else if (at_most < -TOLERANCE)
        step(sync, now, at_most);
    else if (at_least > TOLERANCE)
        step(sync, now, at_least);
    else if (!delayed && at_most < sync->least_error)
        sync->least_error = at_most;
    sync->observed_at = now;
    if (now - sync->window_start >= sync->window)
        close_window(sync, now);
}
