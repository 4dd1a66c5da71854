/* All that main.c needs from a board. Write these for yours, in place of mps2.c and rotors.c. */
#ifndef BOARD_H
#define BOARD_H

#include "fb_device.h"

enum { BOARD_SERVO_RATE = 4000 /* Hz */, BOARD_BAUD = 921600, BOARD_COUNTS = 16384 /* in a turn */ };

void board_init(void);
/* Microseconds, wrapping at 2^32. */
uint32_t board_time(void);
/* Sleep until an interrupt: a received byte, or at the latest the next servo step. */
void board_wait(void);

/* Returns how many bytes there were. */
size_t board_read(uint8_t *bytes, size_t capacity);
void board_write(void *context, const uint8_t *bytes, size_t size);

void board_sense(void *context, uint8_t axis, fb_sensors *sensors);
void board_drive(void *context, uint8_t axis, bool enabled, float torque);

#endif
