"""The paper's line as a compiled loop on every core, with the four default metrics.

Each node holds its last update. The next arrival finds it either finished, and carries it on to
the next node, or preempted. So a clock is drawn only for an update that reaches a node.
"""

import numba
import numpy as np

_HELD, _DONE, _STAMP, _SINCE, _AREA, _COUNT, _DELAY = range(7)


@numba.njit(inline="always")
def uniform(seed, index):
    """Output ``index`` of SplitMix64, between 0 and 1."""
    bits = seed + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@numba.njit(inline="always")
def draw(seed, index):
    """The same, as an exponential with mean 1."""
    return -np.log(uniform(seed, index))


@numba.njit(inline="always")
def _close_tooth(nodes, i, now, opens):
    inside = max(now, opens)
    since = nodes[i, _SINCE]
    nodes[i, _AREA] += (inside - since) * ((inside + since) / 2 - nodes[i, _STAMP])
    nodes[i, _SINCE] = inside


@numba.njit(inline="always")
def _carry(nodes, means, first, stamp, now, opens, seed, draws):
    """An update reaches node ``first``. Returns the number of clocks drawn so far."""
    for i in range(first, len(means)):
        held, done = nodes[i, _HELD], nodes[i, _DONE]
        draws += 1
        nodes[i, _HELD], nodes[i, _DONE] = stamp, now + means[i] * draw(seed, draws)
        if done > now:
            break
        _close_tooth(nodes, i, done, opens)
        nodes[i, _STAMP] = held
        if done > opens:
            nodes[i, _COUNT] += 1
            nodes[i, _DELAY] += done - held
        stamp, now = held, done
    return draws


@numba.njit(parallel=True, fastmath=True)
def _paths(gap, means, seeds, opens, closes):
    totals = np.empty((len(seeds), len(means), 3))
    for path in numba.prange(len(seeds)):
        nodes = np.zeros((len(means), 7))
        nodes[:, _DONE], nodes[:, _SINCE] = 2 * closes, opens
        seed, draws = seeds[path], 1
        now = gap * draw(seed, draws)
        while now < closes:
            following = now + gap * draw(seed, draws + 1)
            draws = _carry(nodes, means, 0, now, now, opens, seed, draws + 1)
            now = following
        for i in range(len(means)):  # a last arrival at the end releases what each node holds
            draws = _carry(nodes, means, i, closes, closes, opens, seed, draws)
            _close_tooth(nodes, i, closes, opens)
        totals[path] = nodes[:, _AREA:]
    return totals


def simulate(arrival_rate, service_rates, seed, paths, updates, warmup):
    """Each metric on each path: (paths, nodes)."""
    window, means = updates / arrival_rate, 1 / np.asarray(service_rates, float)
    seeds = np.random.default_rng(seed).integers(2**64, size=paths, dtype=np.uint64)
    area, count, delay = _paths(1 / arrival_rate, means, seeds, warmup, warmup + window).T
    # Dividing by the mean count pools the ratios across paths.
    typical = count.mean(1, keepdims=True)

    def per_delivery(total):
        pooled = total.mean(1, keepdims=True) / typical
        return (pooled + (total - pooled * count) / typical).T

    return {
        "age": area.T / window,
        "peak_age": per_delivery(delay + window),
        "throughput": count.T / window,
        "delay": per_delivery(delay),
    }
