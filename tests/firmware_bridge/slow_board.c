/* A board for the reference main loop, on the host. Its steps take time, and a POLL arrives during one.
 * It prints when that was, and the time that the answer gives for it. */
#include "board.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SENSING_TIME = 60, ARRIVAL = 10100, END = 20000 };

static uint32_t now;
static bool delivered;

void board_init(void) {}
uint32_t board_time(void) { return now; }

void board_wait(void)
{
    if (++now > END)
        exit(EXIT_FAILURE);
}

void board_sense(void *context, uint8_t axis, fb_sensors *sensors) { now += SENSING_TIME; }
void board_drive(void *context, uint8_t axis, bool enabled, float torque) {}

size_t board_read(uint8_t *bytes, size_t capacity)
{
    fb_writer poll;
    if (now < ARRIVAL || delivered)
        return 0;
    delivered = true;
    fb_frame_begin(&poll, FB_MSG_POLL, 1);
    fb_frame_end(&poll);
    memcpy(bytes, poll.bytes, poll.size);
    return poll.size;
}

void board_write(void *context, const uint8_t *bytes, size_t size)
{
    fb_parser parser = {0};
    fb_reader state;
    while (size--)
        if (fb_parse(&parser, *bytes++, &state) == FB_PARSED_FRAME)
            printf("%d %d\n", ARRIVAL, (int)fb_get(&state, 4));
    exit(EXIT_SUCCESS);
}
