/* A serial line's timing and its faults, the same for every protocol. Each write travels as one chunk. */
#include "hil_world.h"

#include <string.h>

/* The values of a wire's event. */
enum { PROBABILITY, DIRECTIONS, AMOUNT };

/* What the active events do to one chunk. */
typedef struct mishaps {
    bool lost, duplicated, echoed;
    int64_t delay, gap;
} mishaps;

int64_t hil_next_due(const hil_line *line)
{
    return line->taken < line->written ? line->chunks[line->taken % HIL_CHUNKS].due : INT64_MAX;
}

static void enqueue(hil_line *line, int64_t due, const uint8_t *bytes, int64_t size)
{
    hil_chunk *chunk = &line->chunks[line->written % HIL_CHUNKS];
    if (size == 0 || line->written - line->taken == HIL_CHUNKS)
        return;
    chunk->due = line->last_due = due > line->last_due ? due : line->last_due;
    chunk->size = size;
    memcpy(chunk->bytes, bytes, (size_t)size);
    line->written++;
}

static int64_t pick(hil_bus *bus, int64_t count)
{
    return (int64_t)(hil_uniform(&bus->world->wire_random) * (double)count);
}

static void cut(hil_bus *bus, hil_chunk *chunk, int64_t count)
{
    int64_t start = pick(bus, chunk->size - count + 1);
    chunk->size -= count;
    memmove(chunk->bytes + start, chunk->bytes + start + count, (size_t)(chunk->size - start));
}

static void befall(hil_bus *bus, const hil_event *event, hil_chunk *chunk, mishaps *fate)
{
    double amount = event->values[AMOUNT];
    int64_t at;
    switch (event->kind) {
    case HIL_DROP:
        if (amount > 0 && amount < (double)chunk->size)
            cut(bus, chunk, (int64_t)amount);
        else
            fate->lost = true;
        break;
    case HIL_CORRUPT:
        at = pick(bus, chunk->size);
        chunk->bytes[at] ^= (uint8_t)(1 + pick(bus, 255));
        break;
    case HIL_DUPLICATE:
        fate->duplicated = true;
        break;
    case HIL_DELAY:
        fate->delay += (int64_t)(amount * 1e9);
        break;
    case HIL_SPLIT:
        fate->gap = (int64_t)(amount * 1e9);
        break;
    case HIL_ECHO:
        fate->echoed = true;
        break;
    }
}

static mishaps draw_fate(hil_bus *bus, enum hil_direction direction, hil_chunk *chunk)
{
    hil_world *world = bus->world;
    mishaps fate = {.lost = bus->unplugged};
    for (int i = 0; i < world->active_count; i++) {
        const hil_event *event = world->active[i];
        if (event->kind <= HIL_ECHO && event->target == bus->index && ((int)event->values[DIRECTIONS] & direction) &&
            hil_uniform(&world->wire_random) < event->values[PROBABILITY])
            befall(bus, event, chunk, &fate);
    }
    return fate;
}

/* Latency lies between the host and the wire, so it comes before the bytes' time one way and after it the other. */
static int64_t occupy(hil_bus *bus, enum hil_direction direction, int64_t start, int64_t size)
{
    hil_line *line = direction == HIL_TO_DEVICE || bus->device->half_duplex ? &bus->to_device : &bus->to_host;
    if (direction == HIL_TO_DEVICE)
        start += bus->latency;
    line->busy_until = (start > line->busy_until ? start : line->busy_until) + size * bus->byte_time;
    return line->busy_until + (direction == HIL_TO_HOST ? bus->latency : 0);
}

static void carry(hil_bus *bus, enum hil_direction direction, int64_t start, const uint8_t *bytes, int64_t size)
{
    hil_line *line = direction == HIL_TO_DEVICE ? &bus->to_device : &bus->to_host;
    hil_line *back = direction == HIL_TO_DEVICE ? &bus->to_host : &bus->to_device;
    hil_chunk chunk;
    mishaps fate;
    int64_t due = occupy(bus, direction, start, size), first;

    chunk.size = size;
    memcpy(chunk.bytes, bytes, (size_t)size);
    fate = draw_fate(bus, direction, &chunk);
    if (fate.echoed)
        enqueue(back, due, chunk.bytes, chunk.size);
    if (fate.lost)
        return;
    due += fate.delay;
    first = fate.gap > 0 ? 1 + pick(bus, chunk.size - 1) : 0;
    enqueue(line, due, chunk.bytes, first);
    enqueue(line, due + fate.gap, chunk.bytes + first, chunk.size - first);
    if (fate.duplicated)
        enqueue(line, due, chunk.bytes, chunk.size);
}

static void transmit(hil_bus *bus, enum hil_direction direction, int64_t start, const uint8_t *bytes, int64_t size)
{
    for (int64_t done = 0; done < size; done += HIL_CHUNK)
        carry(bus, direction, start, bytes + done, size - done < HIL_CHUNK ? size - done : HIL_CHUNK);
}

bool hil_send(hil_bus *bus, const uint8_t *bytes, int64_t size)
{
    if (bus->to_device.written - bus->to_device.taken + size / HIL_CHUNK >= HIL_CHUNKS)
        return false;
    transmit(bus, HIL_TO_DEVICE, bus->world->now, bytes, size);
    return true;
}

void hil_reply(hil_device *device, int64_t delay, const uint8_t *bytes, int64_t size)
{
    hil_world *world = device->bus->world;
    transmit(device->bus, HIL_TO_HOST, world->now + delay, bytes, size);
    /* Drawn once for each report, so that a device that averages still shows the stated noise. */
    for (int i = 0; i < device->axis_count; i++)
        device->axes[i]->torque_error = hil_gaussian(&world->sensor_random, device->axes[i]->torque_noise);
}

void hil_deliver(hil_bus *bus)
{
    hil_chunk chunk = bus->to_device.chunks[bus->to_device.taken++ % HIL_CHUNKS];
    if (!bus->unpowered && !bus->unplugged)
        bus->device->receive(bus->device, bus->world->now, chunk.bytes, chunk.size);
}

int64_t hil_collect(hil_bus *bus, uint8_t *bytes, int64_t capacity)
{
    int64_t size = 0;
    while (size < capacity && hil_next_due(&bus->to_host) <= bus->world->now) {
        hil_chunk *chunk = &bus->to_host.chunks[bus->to_host.taken % HIL_CHUNKS];
        int64_t part = chunk->size < capacity - size ? chunk->size : capacity - size;
        memcpy(bytes + size, chunk->bytes, (size_t)part);
        size += part;
        chunk->size -= part;
        memmove(chunk->bytes, chunk->bytes + part, (size_t)chunk->size);
        bus->to_host.taken += chunk->size == 0;
    }
    return size;
}

static hil_bus *connected(fb_port *port)
{
    hil_port *end = (hil_port *)port;
    hil_review_events(end->bus->world);
    return end->connection == end->bus->connection ? end->bus : NULL;
}

static int64_t port_read(fb_port *port, uint8_t *bytes, int64_t capacity)
{
    hil_bus *bus = connected(port);
    return bus ? hil_collect(bus, bytes, capacity) : -1;
}

static int64_t port_write(fb_port *port, const uint8_t *bytes, int64_t size)
{
    hil_bus *bus = connected(port);
    return !bus ? -1 : hil_send(bus, bytes, size) ? size : 0;
}

void hil_port_open(hil_port *port, hil_bus *bus)
{
    *port = (hil_port){{port_read, port_write}, bus, bus->connection};
    while (hil_next_due(&bus->to_host) <= bus->world->now)
        bus->to_host.taken++;
}
