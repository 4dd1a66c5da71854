/* A drive board that runs the device library. */
#ifndef HIL_NATIVE_H
#define HIL_NATIVE_H

#include "fb_device.h"
#include "hil_device.h"

typedef struct hil_native {
    hil_device device;
    fb_board board;
    fb_board_axis axes[HIL_AXES];
    uint32_t first_time; /* what the board's clock and sequence number start from */
    uint16_t first_sequence;
    double drift;

    fb_device firmware;
    int64_t powered_at;
    int64_t count_origin[HIL_AXES];
} hil_native;

/* Sets the functions; the caller describes the board. */
void hil_native_init(hil_native *native);

#endif
