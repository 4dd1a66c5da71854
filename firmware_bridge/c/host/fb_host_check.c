#include "fb_host_check.h"

int64_t fb_host_check_step(fb_host_check *host)
{
    fb_encoder_sample sample = {.dt = (float)host->dt,
                                .delay = (float)host->delay,
                                .step = (float)host->step,
                                .error = (float)host->error,
                                .demand = (float)host->demand,
                                .reference_speed = (float)host->reference_speed,
                                .speed = (float)host->speed,
                                .fresh = host->fresh != 0,
                                .knocked = host->knocked != 0};
    int64_t verdict;
    if (host->restart)
        fb_encoder_check_restart(&host->check);
    verdict = fb_encoder_check_step(&host->check, &sample);
    host->check.requested |= host->request || (host->interval > 0 && host->check.still_time > host->interval);
    host->restart = host->request = 0;
    host->share = host->check.share;
    return verdict;
}
