/* Usage: stalled_server CALL. Runs hil_serve on a virtual clock, for a client that writes every millisecond, and
 * stalls it for 400 ms after that many calls of the system. Prints the longest silence that the device sees, in ms. */
#define _GNU_SOURCE
#include "fb_os.h"
#include "hil_world.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { PERIOD = 1000000, WRITE_SIZE = 52, STALL = 400 * PERIOD, END = 600 * PERIOD };

static hil_world world;
static hil_shared shared;
static int64_t now, calls_left, bytes_read, heard_at, longest_silence;

static int64_t returning(int64_t result)
{
    now += --calls_left == 0 ? STALL : 1000;
    shared.stop = now > END;
    return result;
}

static int64_t unread(void) { return now / PERIOD * WRITE_SIZE - bytes_read; }

int ppoll(struct pollfd *watched, nfds_t count, const struct timespec *timeout, const sigset_t *signals)
{
    if (unread() == 0)
        now += PERIOD - now % PERIOD;
    return (int)returning(1);
}

ssize_t read(int fd, void *bytes, size_t capacity)
{
    int64_t size = unread() < (int64_t)capacity ? unread() : (int64_t)capacity;
    bytes_read += size;
    return returning(size > 0 ? size : -1);
}

fb_clock *fb_system_clock(void) { return NULL; }
int64_t fb_clock_now(fb_clock *clock) { return returning(now); }
int64_t fb_load_acquire(const int64_t *address) { return *address; }

int64_t hil_next_due(const hil_line *line) { return INT64_MAX; }
int64_t hil_collect(hil_bus *bus, uint8_t *bytes, int64_t capacity) { return 0; }

void hil_advance(hil_world *advanced, int64_t until)
{
    world.now = until > world.now ? until : world.now;
    longest_silence = world.now - heard_at > longest_silence ? world.now - heard_at : longest_silence;
}

bool hil_send(hil_bus *bus, const uint8_t *bytes, int64_t size)
{
    heard_at = world.now;
    return true;
}

int main(int count, char **arguments)
{
    calls_left = atoll(arguments[1]);
    world.shared = &shared;
    world.bus_count = 1;
    world.buses[0].world = &world;
    hil_serve(&world, PERIOD);
    printf("%f\n", (double)longest_silence / PERIOD);
    return calls_left > 0;
}
