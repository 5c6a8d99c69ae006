"""Max-weight scheduling as a compiled loop on every core, with the age, peak age and throughput."""

import numba
import numpy as np

from baselines.numba_loop import uniform


@numba.njit(parallel=True, fastmath=True)
def _paths(success, gains, seeds, warmup, slots):
    totals = np.empty((len(seeds), 3, len(success)))
    for path in numba.prange(len(seeds)):
        ages, sums = np.ones(len(success)), np.zeros((3, len(success)))
        for slot in range(warmup + slots):
            if slot == warmup:
                sums[:] = 0
            chosen, best = 0, -1.0
            for source in range(len(ages)):
                index = gains[source] * ages[source] * (ages[source] + 2)
                if index > best:
                    chosen, best = source, index
                sums[0, source] += ages[source]
                ages[source] += 1
            if uniform(seeds[path], slot + 1) <= success[chosen]:
                sums[1, chosen] += 1
                sums[2, chosen] += ages[chosen] - 1
                ages[chosen] = 1
        totals[path] = sums
    return totals


def costs(channel, seed, paths, slots, warmup):
    """The weighted mean age on each path."""
    success, weights = np.asarray(channel.success), np.asarray(channel.weights)
    seeds = np.random.default_rng(seed).integers(2**64, size=paths, dtype=np.uint64)
    return (_paths(success, success * weights, seeds, warmup, slots)[:, 0] * weights).mean(
        1
    ) / slots
