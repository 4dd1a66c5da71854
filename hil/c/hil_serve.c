/* The world in real time. It sleeps until bytes come or are due, and then catches up with the clock. */
#define _GNU_SOURCE
#include "fb_os.h"
#include "hil_world.h"

#include <asm/termbits.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

enum {
    LONGEST_NAP = 1000000, /* ns */
    STALL = 2500000,       /* a longer gap between two wakings means that this process was held up */
    LONGEST_CATCH_UP = 2000000000,
    BACKLOG = 32768 /* bytes; more than a pseudo-terminal holds */
};

typedef struct backlog {
    int64_t size, sent, pitch;
    uint8_t bytes[BACKLOG];
} backlog;

static int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

static void nap(hil_world *world)
{
    struct pollfd watched[HIL_BUSES];
    struct timespec timeout = {0, 0};
    int64_t until = world->now + LONGEST_NAP, now = fb_clock_now(fb_system_clock());
    for (int i = 0; i < world->bus_count; i++) {
        hil_bus *bus = &world->buses[i];
        watched[i] = (struct pollfd){.fd = bus->fd, .events = POLLIN};
        until = smaller(until, hil_next_due(&bus->to_device));
        if (world->now >= world->stalled_until)
            until = smaller(until, hil_next_due(&bus->to_host));
    }
    timeout.tv_nsec = until > now ? until - now : 0;
    ppoll(watched, (nfds_t)world->bus_count, &timeout, NULL);
}

/* A UART copes with a rate that is 3% out. */
static bool is_garbled(const hil_bus *bus)
{
    struct termios2 client;
    return bus->strict_baud && ioctl(bus->fd, TCGETS2, &client) == 0 &&
           100 * llabs(client.c_ospeed - bus->strict_baud) > 3 * bus->strict_baud;
}

static void take(const hil_bus *bus, backlog *input)
{
    while (input->size < BACKLOG) {
        ssize_t size = read(bus->fd, input->bytes + input->size, (size_t)(BACKLOG - input->size));
        if (size <= 0)
            return;
        input->size += is_garbled(bus) ? 0 : size;
    }
}

/* Returns a time up to which all bytes have been taken. A stall between reading and looking at the clock would
 * otherwise pass for a silence of the client. */
static int64_t take_all(const hil_world *world, backlog inputs[])
{
    int64_t before, now = fb_clock_now(fb_system_clock());
    for (int i = 0; i < world->bus_count; i++)
        inputs[i].size = inputs[i].sent = 0;
    do {
        before = now;
        for (int i = 0; i < world->bus_count; i++)
            take(&world->buses[i], &inputs[i]);
        now = fb_clock_now(fb_system_clock());
    } while (now - before >= STALL);
    return now;
}

static int64_t pieces_left(const hil_bus *bus, const backlog *input)
{
    return (input->size - input->sent + bus->usual_size - 1) / bus->usual_size;
}

/* After a stall, bytes are cut into the client's usual writes and spread over the gap. If a loop at the rig's rate
 * wrote far too few, it was held up too. Those get the latest dates that they can have had, since a frame that
 * seemed to arrive before it was sent would upset the loop's estimate of the device's clock. */
static void plan(hil_bus *bus, backlog *input, int64_t now, int64_t host_period)
{
    int64_t gap = now - bus->world->now;
    if (input->size == 0)
        return;
    if (gap < STALL || bus->usual_size == 0) {
        int64_t interval = smaller(now - bus->read_at, 8 * host_period);
        bus->usual_interval += (interval - bus->usual_interval) / 8;
        /* Two writes that happened to be read together do not set the habit. */
        if (input->size != 2 * bus->usual_size)
            bus->usual_size = input->size;
        input->pitch = 0;
    } else {
        input->pitch = gap / pieces_left(bus, input);
        if (bus->usual_interval < 2 * host_period && 2 * input->pitch > 3 * host_period)
            input->pitch = host_period;
    }
    bus->read_at = now;
}

static int64_t next_date(const hil_bus *bus, const backlog *input, int64_t now)
{
    int64_t earlier;
    if (input->sent == input->size)
        return INT64_MAX;
    earlier = pieces_left(bus, input) - 2;
    return now - (earlier > 0 ? earlier : 0) * input->pitch;
}

static void feed(hil_world *world, backlog inputs[], int64_t now)
{
    for (;;) {
        int64_t date = INT64_MAX, size;
        int first = 0;
        for (int i = 0; i < world->bus_count; i++) {
            int64_t next = next_date(&world->buses[i], &inputs[i], now);
            if (next < date) {
                date = next;
                first = i;
            }
        }
        hil_advance(world, smaller(date, now));
        if (date == INT64_MAX)
            return;
        size = inputs[first].size - inputs[first].sent;
        if (inputs[first].pitch > 0)
            size = smaller(size, world->buses[first].usual_size);
        /* Another process cannot be stalled from here, so what it writes meanwhile is never heard. */
        if (world->now >= world->stalled_until)
            hil_send(&world->buses[first], inputs[first].bytes + inputs[first].sent, size);
        inputs[first].sent += size;
    }
}

static void answer(hil_bus *bus)
{
    uint8_t bytes[4096];
    int64_t size;
    while ((size = hil_collect(bus, bytes, sizeof bytes)) > 0)
        if (write(bus->fd, bytes, (size_t)size) < size)
            continue; /* nobody is reading; a real adapter's buffer would overflow too */
}

static bool plugs_match(const hil_world *world)
{
    for (int i = 0; i < world->bus_count; i++)
        if (world->buses[i].unplugged != (world->buses[i].fd < 0))
            return false;
    return true;
}

void hil_serve(hil_world *world, int64_t host_period)
{
    backlog inputs[HIL_BUSES];
    while (!fb_load_acquire(&world->shared->stop) && plugs_match(world)) {
        int64_t now;
        nap(world);
        now = take_all(world, inputs);
        if (now - world->now > LONGEST_CATCH_UP)
            world->now = world->stepped_at = now - LONGEST_CATCH_UP;
        for (int i = 0; i < world->bus_count; i++)
            plan(&world->buses[i], &inputs[i], now, host_period);
        feed(world, inputs, now);
        for (int i = 0; i < world->bus_count && world->now >= world->stalled_until; i++)
            answer(&world->buses[i]);
    }
}
