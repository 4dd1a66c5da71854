#include "hil_world.h"

#include <math.h>

/* SplitMix64, in [0, 1). */
double hil_uniform(uint64_t *state)
{
    uint64_t z = *state += UINT64_C(0x9E3779B97F4A7C15);
    z = (z ^ z >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    z = (z ^ z >> 27) * UINT64_C(0x94D049BB133111EB);
    return (double)((z ^ z >> 31) >> 11) * 0x1p-53;
}

double hil_gaussian(uint64_t *state, double deviation)
{
    double radius;
    if (deviation == 0)
        return 0;
    radius = sqrt(-2 * log(1 - hil_uniform(state)));
    return deviation * radius * cos(2 * M_PI * hil_uniform(state));
}
