/* Usage: fuzz SEED ROUNDS. Prints, for each protocol, how many frames its driver accepted and found damaged. */
#include "fuzz.h"

#include "hil_world.h"

#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ROUNDS_PER_LIFE = 300, PERIOD = 2000000, STEPS = 2 };

static uint64_t state;
static const target *current;
static fb_link *link;
static hil_device *device;
static int64_t now;
static uint32_t hostility; /* per cent */

uint32_t pick(uint32_t count)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((state >> 32) * count >> 32);
}

uint8_t pick_byte(void)
{
    static const uint8_t telling[] = {0, 0, 0, 1, 1, 2, 3, 4, 0x7F, 0x80, 0xFD, 0xFE, 0xFF, 0xFF, '\n', '*', ' ', 'F'};
    return pick(2) ? telling[pick(sizeof telling)] : (uint8_t)pick(256);
}

static void mutate(message *m)
{
    int64_t at = pick((uint32_t)m->size + 1), span = pick((uint32_t)(m->size - at) + 1);
    switch (pick(6)) {
    case 0:
        memmove(m->bytes + at, m->bytes + at + span, (size_t)(m->size - at - span));
        m->size -= span;
        break;
    case 1:
        span = span < FUZZ_MESSAGE - m->size ? span : FUZZ_MESSAGE - m->size;
        memmove(m->bytes + at + span, m->bytes + at, (size_t)(m->size - at));
        m->size += span;
        break;
    case 2:
        for (span = pick(8) ? 4 : 600; span-- && m->size < FUZZ_MESSAGE;)
            m->bytes[m->size++] = pick_byte();
        break;
    default:
        if (at < m->size)
            m->bytes[at] = pick(2) ? pick_byte() : (uint8_t)(m->bytes[at] ^ 1 << pick(8));
    }
}

/* In pieces, each copied to a block of exactly its size. */
static void deliver(bool to_host, const message *m)
{
    for (int64_t done = 0, size; done < m->size; done += size) {
        uint8_t *piece;
        size = pick(4) ? m->size - done : 1 + pick((uint32_t)(m->size - done));
        piece = memcpy(malloc((size_t)size), m->bytes + done, (size_t)size);
        if (to_host)
            link->driver->decode(link, now, piece, size);
        else
            device->receive(device, now, piece, size);
        free(piece);
    }
}

static void carry(bool to_host, const uint8_t *bytes, int64_t size)
{
    message m = {.size = size < FUZZ_MESSAGE ? size : FUZZ_MESSAGE};
    memcpy(m.bytes, bytes, (size_t)m.size);
    if (pick(100) < hostility) {
        for (uint32_t count = 1 + pick(3); count--;)
            mutate(&m);
        if (pick(3))
            current->reseal(&m);
    }
    deliver(to_host, &m);
}

void hil_reply(hil_device *from, int64_t delay, const uint8_t *bytes, int64_t size)
{
    (void)from, (void)delay;
    carry(true, bytes, size);
}

static message sent;

static int64_t port_write(fb_port *port, const uint8_t *bytes, int64_t size)
{
    (void)port;
    assert(size <= FUZZ_MESSAGE);
    memcpy(sent.bytes, bytes, (size_t)(sent.size = size));
    return size;
}

static double pick_number(double usual)
{
    static const double wild[] = {NAN, INFINITY, -INFINITY, 1e300, -1e19, 9e11, 1e5, 5e-324};
    return pick(400) < hostility / 8 ? wild[pick(sizeof wild / sizeof *wild)] : usual;
}

static void run_host(void)
{
    fb_command commands[FUZZ_AXES];
    for (int i = 0; i < FUZZ_AXES; i++) {
        const fb_feedback *feedback = &link->feedback[i];
        assert(feedback->sampled_at <= now && feedback->fault >= 0 && feedback->fault <= FB_FAULT_OTHER);
        commands[i] = (fb_command){pick(20) ? FB_MODE_POSITION : (int64_t)pick(7) - 1,
                                   now,
                                   pick_number(feedback->position),
                                   pick_number(0.5),
                                   pick_number(-2),
                                   pick_number(0.1)};
    }
    sent.size = 0;
    fb_link_send(link, now, commands);
    carry(false, sent.bytes, sent.size);
}

static void live(int64_t rounds, fb_statistics *total)
{
    static hil_bus bus = {.byte_time = 1000};
    fb_port port = {.write = port_write};
    hil_axis axes[FUZZ_AXES];
    message made;

    link = current->new_link(&port);
    device = current->new_device();
    device->bus = &bus;
    device->axis_count = FUZZ_AXES;
    for (int i = 0; i < FUZZ_AXES; i++)
        *(device->axes[i] = &axes[i]) = (hil_axis){.angle = pick(600) / 100.0, .temperature = 30, .voltage = 12};
    device->power_up(device, now);
    for (hostility = pick(60); rounds--; link->polled_at = now) {
        for (int i = 0; i < STEPS; i++)
            device->step(device, now += PERIOD / STEPS);
        axes[pick(FUZZ_AXES)].angle += (pick(200) - 100.0) / 1e4;
        if (pick(20) == 0)
            current->revive(link);
        run_host();
        current->invent(&made);
        carry(pick(4) == 0, made.bytes, made.size);
    }
    total->frames_received += link->statistics.frames_received;
    total->crc_errors += link->statistics.crc_errors;
    free(link);
    free(device);
}

int main(int count, char **arguments)
{
    if (count != 3)
        return fputs("usage: fuzz SEED ROUNDS\n", stderr), 2;
    for (current = TARGETS; current < TARGETS + sizeof TARGETS / sizeof *TARGETS; current++) {
        fb_statistics total = {0};
        state = strtoull(arguments[1], NULL, 10);
        for (int64_t left = atoll(arguments[2]); left > 0; left -= ROUNDS_PER_LIFE)
            live(ROUNDS_PER_LIFE, &total);
        printf("%s %lld accepted %lld damaged\n", current->name, (long long)total.frames_received,
               (long long)total.crc_errors);
        fflush(stdout);
    }
    return 0;
}
