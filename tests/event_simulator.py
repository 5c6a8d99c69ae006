"""An event-by-event simulator in exact arithmetic, which shares nothing with the package."""

import itertools
import math


def departures(disciplines, interarrivals, services, lost):
    """When each update leaves each node, or inf. Pass Fractions for exact ties."""
    count, nodes = len(interarrivals), len(disciplines)
    left = [[math.inf] * nodes for _ in range(count)]
    births = list(itertools.accumulate(interarrivals))
    serving, ends, queues = [None] * nodes, [math.inf] * nodes, [[] for _ in range(nodes)]

    def begin(node, update, now):
        serving[node], ends[node] = update, now + services[update][node]

    def arrive(node, update, now):
        if serving[node] is None or disciplines[node] == "preempt":
            begin(node, update, now)
        elif disciplines[node] == "replace":
            queues[node] = [update]
        elif disciplines[node] == "fcfs":
            queues[node].append(update)

    born = 0
    while born < count or min(ends) < math.inf:
        # At one instant the node furthest downstream goes first, and the source last.
        node = min(reversed(range(nodes)), key=ends.__getitem__)
        now = ends[node]
        if born < count and births[born] < now:
            arrive(0, born, births[born])
            born += 1
            continue
        update, serving[node], ends[node] = serving[node], None, math.inf
        if queues[node]:
            begin(node, queues[node].pop(0), now)
        if not lost[update][node]:
            left[update][node] = now
            if node + 1 < nodes:
                arrive(node + 1, update, now)
    return [[float(time) for time in row] for row in left]
