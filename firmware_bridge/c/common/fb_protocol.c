#include "fb_protocol.h"

#include <string.h>

enum { HEADER_SIZE = 3, CRC_SIZE = 4, BODY_START = 2 /* after the delimiter and the first COBS code */ };

uint32_t fb_crc32c(const uint8_t *bytes, size_t size)
{
    static const uint32_t nibble[16] = {
        0x00000000, 0x105EC76F, 0x20BD8EDE, 0x30E349B1, 0x417B1DBC, 0x5125DAD3, 0x61C69362, 0x7198540D,
        0x82F63B78, 0x92A8FC17, 0xA24BB5A6, 0xB21572C9, 0xC38D26C4, 0xD3D3E1AB, 0xE330A81A, 0xF36E6F75,
    };
    uint32_t crc = 0xFFFFFFFFu;
    while (size--) {
        crc ^= *bytes++;
        crc = (crc >> 4) ^ nibble[crc & 15];
        crc = (crc >> 4) ^ nibble[crc & 15];
    }
    return ~crc;
}

void fb_frame_begin(fb_writer *frame, uint8_t type, uint16_t sequence)
{
    frame->size = BODY_START;
    fb_put(frame, type, 1);
    fb_put(frame, sequence, 2);
}

void fb_put(fb_writer *frame, uint64_t value, size_t size)
{
    for (; size > 0 && frame->size < FB_MAX_FRAME - 1; size--, value >>= 8)
        frame->bytes[frame->size++] = (uint8_t)value;
}

void fb_put_float(fb_writer *frame, float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    fb_put(frame, bits, sizeof bits);
}

/* Frames are shorter than 254 bytes, so COBS works in place: each zero becomes the distance to the next. */
void fb_frame_end(fb_writer *frame)
{
    size_t code = BODY_START - 1;
    fb_put(frame, fb_crc32c(frame->bytes + BODY_START, frame->size - BODY_START), CRC_SIZE);
    frame->bytes[0] = 0;
    frame->bytes[frame->size++] = 0;
    for (size_t i = BODY_START; i < frame->size; i++) {
        if (frame->bytes[i] == 0) {
            frame->bytes[code] = (uint8_t)(i - code);
            code = i;
        }
    }
}

static bool unstuff(uint8_t *bytes, size_t size)
{
    size_t code = 0;
    while (code < size) {
        size_t distance = bytes[code];
        bytes[code] = 0;
        code += distance;
    }
    return code == size;
}

static bool open_frame(const uint8_t *body, size_t size, fb_reader *frame)
{
    fb_reader crc = {.next = body + size - CRC_SIZE, .left = CRC_SIZE};
    if (fb_get(&crc, CRC_SIZE) != fb_crc32c(body, size - CRC_SIZE))
        return false;
    *frame = (fb_reader){.next = body, .left = size - CRC_SIZE};
    frame->type = (uint8_t)fb_get(frame, 1);
    frame->sequence = (uint16_t)fb_get(frame, 2);
    return true;
}

enum fb_parsed fb_parse(fb_parser *parser, uint8_t byte, fb_reader *frame)
{
    size_t size = parser->size;
    if (byte != 0) {
        if (size < FB_MAX_FRAME)
            parser->bytes[parser->size++] = byte;
        return FB_PARSED_NOTHING;
    }
    parser->size = 0;
    if (size == 0)
        return FB_PARSED_NOTHING;
    if (size < 1 + HEADER_SIZE + CRC_SIZE || size > FB_MAX_FRAME - 2 || !unstuff(parser->bytes, size))
        return FB_PARSED_DAMAGED;
    return open_frame(parser->bytes + 1, size - 1, frame) ? FB_PARSED_FRAME : FB_PARSED_DAMAGED;
}

uint64_t fb_get(fb_reader *frame, size_t size)
{
    uint64_t value = 0;
    if (size > frame->left) {
        frame->overrun = true;
        return 0;
    }
    for (size_t i = size; i > 0; i--)
        value = value << 8 | frame->next[i - 1];
    frame->next += size;
    frame->left -= size;
    return value;
}

float fb_get_float(fb_reader *frame)
{
    uint32_t bits = (uint32_t)fb_get(frame, sizeof bits);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

bool fb_frame_consumed(const fb_reader *frame) { return frame->left == 0 && !frame->overrun; }
