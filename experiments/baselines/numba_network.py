"""Networks of exponential preempt, block and replace links, as a compiled event loop."""

import numba
import numpy as np

from baselines.numba_loop import draw

PREEMPT, BLOCK, REPLACE = range(3)
SEARCHED = 16  # clocks; past so many, a tournament finds the earliest sooner than a search


@numba.njit(inline="always")
def _schedule(due, winners, clock, time):
    """Match m of the tournament is between the winners 2 m and 2 m + 1. The clocks come last."""
    due[clock] = time
    match = (len(due) + clock) // 2 if len(due) > SEARCHED else 0
    while match:
        one, other = winners[2 * match], winners[2 * match + 1]
        winners[match] = one if due[one] <= due[other] else other
        match //= 2


@numba.njit(parallel=True, fastmath={"contract", "reassoc", "arcp"})
def _paths(means, lands, names, kinds, starts, leaving, columns, seeds, opens, closes):
    """Clocks are the sources and then the links. ``leaving[starts[p]:]`` are place p's links."""
    clocks, sources, places = len(means), len(names), len(starts) - 1
    totals = np.empty((len(seeds), 3, places, columns))
    for path in numba.prange(len(seeds)):
        seed, draws = seeds[path], 0
        due = np.full(clocks, np.inf)
        winners = np.arange(2 * clocks) - clocks
        for match in range(clocks - 1, 0, -1):
            winners[match] = winners[2 * match]
        born, column = (
            np.full((clocks, 2), -1.0),
            np.zeros((clocks, 2), np.int64),
        )  # served, waiting
        newest, since = np.zeros((places, columns)), np.full((places, columns), opens)
        sums = np.zeros((3, places, columns))
        for source in range(sources):
            draws += 1
            _schedule(due, winners, source, means[source] * draw(seed, draws))
        while True:
            clock = winners[1] if clocks > SEARCHED else 0
            now = due[clock]
            for other in range(1, clocks if clocks <= SEARCHED else 0):
                if due[other] < now:
                    clock, now = other, due[other]
            if now > closes:
                break
            stamp, name, place = born[clock, 0], column[clock, 0], lands[clock]
            following = np.inf
            if clock < sources:
                stamp, name = now, names[clock]
            if clock < sources or born[clock, 1] >= 0:
                draws += 1
                following = now + means[clock] * draw(seed, draws)
                born[clock, 0], column[clock, 0] = born[clock, 1], column[clock, 1]
                born[clock, 1] = -1.0
            _schedule(due, winners, clock, following)
            if stamp <= newest[place, name]:
                continue
            if now > opens:
                last = since[place, name]
                sums[0, place, name] += (now - last) * ((now + last) / 2 - newest[place, name])
                sums[1, place, name] += 1
                sums[2, place, name] += now - stamp
                since[place, name] = now
            newest[place, name] = stamp
            for index in range(starts[place], starts[place + 1]):
                link = leaving[index]
                if due[link] == np.inf or kinds[link] == PREEMPT:
                    draws += 1
                    _schedule(due, winners, link, now + means[link] * draw(seed, draws))
                    born[link, 0], column[link, 0] = stamp, name
                elif kinds[link] == REPLACE:
                    born[link, 1], column[link, 1] = stamp, name
        sums[0] += (closes - since) * ((closes + since) / 2 - newest)
        totals[path] = sums
    return totals


def ages(net, seed, paths, updates, warmup):
    """The mean age on each path: (paths, places, sources)."""
    place, sources = net.places.index, len(net.sources)
    tails = np.array([place(link.tail) for link in net.links])
    lands = [place(source.at) for source in net.sources] + [place(link.head) for link in net.links]
    names = [net.source_names.index(source.name) for source in net.sources]
    kinds = [("preempt", "block", "replace").index(link.discipline) for link in net.links]
    window = updates / net.arrival_rates.sum()
    totals = _paths(
        1 / np.asarray(net.rates),
        np.array(lands),
        np.array(names),
        np.array([0] * sources + kinds),
        np.searchsorted(np.sort(tails), np.arange(len(net.places) + 1)),
        sources + np.argsort(tails, kind="stable"),
        len(net.source_names),
        np.random.default_rng(seed).integers(2**64, size=paths, dtype=np.uint64),
        warmup,
        warmup + window,
    )
    return totals[:, 0] / window
