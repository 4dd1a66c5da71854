/* The little arithmetic that the device library needs, without libm. Only its .c files include this. */
#ifndef FB_MATH_INLINE_H
#define FB_MATH_INLINE_H

#include <stdint.h>
#include <string.h>

static inline float smaller(float a, float b) { return a < b ? a : b; }
static inline float larger(float a, float b) { return a > b ? a : b; }
static inline float magnitude(float x) { return x < 0 ? -x : x; }
static inline float sign_of(float x) { return x < 0 ? -1.0f : 1.0f; }
static inline float clamp(float x, float limit) { return larger(-limit, smaller(x, limit)); }

/* The square root, good to 2e-6. */
static inline float root(float x)
{
    uint32_t bits;
    float y;
    if (x <= 0)
        return 0;
    memcpy(&bits, &x, sizeof bits);
    bits = (bits >> 1) + 0x1FC00000u;
    memcpy(&y, &bits, sizeof y);
    y = 0.5f * (y + x / y);
    return 0.5f * (y + x / y);
}

#endif
