/* A protocol under test: its driver and its device, which the fuzzer joins by a hostile wire. */
#ifndef FUZZ_H
#define FUZZ_H

#include "fb_driver.h"
#include "hil_device.h"

enum { FUZZ_AXES = 3, FUZZ_MESSAGE = 1024 };

typedef struct message {
    int64_t size;
    uint8_t bytes[FUZZ_MESSAGE];
} message;

typedef struct target {
    const char *name;
    /* Each is a block of the heap to itself, so that the sanitiser sees a write past its end. */
    fb_link *(*new_link)(fb_port *port);
    hil_device *(*new_device)(void);
    /* Make up a well-framed message, as either end might send. */
    void (*invent)(message *made);
    /* Make the checksums right again, so that damage gets past them. */
    void (*reseal)(message *damaged);
    /* What the blocking calls do between runs of the loop. */
    void (*revive)(fb_link *link);
} target;

extern const target TARGETS[4];

/* Below `count`. */
uint32_t pick(uint32_t count);
/* Random, but often a value that parsers care about. */
uint8_t pick_byte(void);

#endif
