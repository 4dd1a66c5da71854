#include "fb_driver.h"
#include "fb_os.h"

#include <math.h>
#include <string.h>

/* A port that babbles cannot keep a tick for more than this many reads. */
enum { READ_SIZE = 1024, MAX_READS = 8, BITS_PER_BYTE = 10 };

void fb_link_init(fb_link *link, const fb_driver *driver, fb_port *port, int64_t axis_count, int64_t baud)
{
    link->driver = driver;
    link->port = port;
    link->axis_count = axis_count;
    link->byte_time = BITS_PER_BYTE * INT64_C(1000000000) / baud;
    for (int i = 0; i < FB_LINK_AXES; i++)
        link->feedback[i] =
            (fb_feedback){.position = NAN, .velocity = NAN, .torque = NAN, .temperature = NAN, .voltage = NAN};
    link->attitude.w = 1;
    memset(link->traffic, 0, sizeof link->traffic); /* take the page faults now, not in the loop */
}

static void log_traffic(fb_link *link, int64_t now, uint8_t sent, const uint8_t *bytes, int64_t size)
{
    while (size > 0) {
        fb_traffic *slot = &link->traffic[link->traffic_count % FB_TRAFFIC_SLOTS];
        slot->time = now;
        slot->sent = sent;
        slot->size = (uint8_t)(size < FB_TRAFFIC_BYTES ? size : FB_TRAFFIC_BYTES);
        memcpy(slot->bytes, bytes, slot->size);
        bytes += slot->size;
        size -= slot->size;
        fb_store_release(&link->traffic_count, link->traffic_count + 1);
        fb_fence(); /* a reader must see the count before it sees the next slot change */
    }
}

static int64_t write_or_keep(fb_link *link, int64_t now, const uint8_t *bytes, int64_t size)
{
    int64_t written = link->port->write(link->port, bytes, size);
    if (written < 0)
        return FB_LINK_GONE;
    log_traffic(link, now, 1, bytes, written);
    link->statistics.bytes_sent += written;
    if (written > 0) {
        link->unsent_size = size - written;
        memmove(link->unsent, bytes + written, (size_t)link->unsent_size);
    }
    return written == size ? FB_LINK_OK : FB_LINK_FULL;
}

int64_t fb_link_write(fb_link *link, int64_t now, const uint8_t *bytes, int64_t size)
{
    int64_t status = link->unsent_size > 0 ? write_or_keep(link, now, link->unsent, link->unsent_size) : FB_LINK_OK;
    if (status == FB_LINK_OK)
        status = size <= FB_LONGEST_WRITE ? write_or_keep(link, now, bytes, size) : FB_LINK_FULL;
    link->statistics.writes_refused += status == FB_LINK_FULL;
    return status;
}

int64_t fb_link_read(fb_link *link, int64_t now, uint8_t *bytes, int64_t capacity)
{
    int64_t size = link->port->read(link->port, bytes, capacity);
    if (size > 0) {
        log_traffic(link, now, 0, bytes, size);
        link->statistics.bytes_received += size;
    }
    return size;
}

int64_t fb_link_receive(fb_link *link, int64_t now, fb_feedback *feedback)
{
    uint8_t bytes[READ_SIZE];
    int64_t size = READ_SIZE;
    for (int i = 0; i < MAX_READS && size == READ_SIZE; i++) {
        size = fb_link_read(link, now, bytes, READ_SIZE);
        if (size > 0)
            link->driver->decode(link, link->clock ? link->clock->now(link->clock) : now, bytes, size);
    }
    link->polled_at = now;
    memcpy(feedback, link->feedback, (size_t)link->axis_count * sizeof *feedback);
    return size < 0 ? FB_LINK_GONE : FB_LINK_OK;
}

int64_t fb_link_send(fb_link *link, int64_t now, const fb_command *commands)
{
    return link->driver->send(link, now, commands);
}

void fb_link_attitude(const fb_link *link, fb_attitude *attitude) { *attitude = link->attitude; }
