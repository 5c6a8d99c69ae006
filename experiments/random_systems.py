"""Random lines, networks and channels, for the coverage study and the tests."""

import dataclasses
import math

import numpy as np

import aoi_jax as aoi

DISCIPLINES = ("preempt", "block", "replace", "fcfs")
EXPONENTIAL, FIXED = aoi.Exponential(), aoi.Deterministic()


def pick(rng, options):
    return options[rng.integers(len(options))]


def spread(rng, low, high, size=None):
    """Uniform on a logarithmic scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def general_clock(rng):
    return pick(
        rng,
        [
            EXPONENTIAL,
            FIXED,
            aoi.Gamma(spread(rng, 0.2, 8)),
            aoi.Uniform(rng.uniform(0.2, 1)),
            aoi.LogNormal(rng.uniform(0.2, 0.9)),
            aoi.Pareto(rng.uniform(7, 12)),
            aoi.Empirical(rng.gamma(2, size=30)),
        ],
    )


def regular_clock(rng):
    """A constant clock, or nearly one."""
    return pick(
        rng, [FIXED, aoi.Uniform(spread(rng, 0.005, 0.2)), aoi.Gamma(spread(rng, 100, 1e4))]
    )


def line(rng, clock=lambda rng: EXPONENTIAL, nodes=3, disciplines=DISCIPLINES, heavy=False):
    """A stable line. ``heavy`` loads its queues to between 0.8 and 0.95."""
    kinds = [pick(rng, disciplines) for _ in range(nodes)]
    shapes = [clock(rng) for _ in range(nodes + 1)]
    loads = [
        rng.uniform(*((0.8, 0.95) if heavy else (0.2, 0.8)))
        if kind == "fcfs"
        else spread(rng, 0.2, 0.9 if kind == "preempt" and shape != EXPONENTIAL else 4)
        for kind, shape in zip(kinds, shapes[1:], strict=True)
    ]
    loss, unit = rng.uniform(0, 0.4, nodes) * rng.integers(2), spread(rng, 1e-3, 1e3)
    return aoi.Line(
        unit,
        unit / np.array(loads),
        arrivals=shapes[0],
        service=shapes[1:],
        discipline=kinds,
        loss=loss,
    )


def shared_line(rng, clock=lambda rng: EXPONENTIAL, nodes=2, disciplines=DISCIPLINES):
    """Two to four Poisson sources, up to 20 times apart in rate, that share a stable line."""
    whole = line(rng, clock, nodes, disciplines)
    shares = spread(rng, 1, 20, rng.integers(2, 5))
    rates = whole.arrival_rate * shares / shares.sum()
    sources = [aoi.Source(name, rate, at=0) for name, rate in zip("abcd", rates, strict=False)]
    links = whole.to_network().links
    return aoi.Network(
        sources, [dataclasses.replace(link, tail=i, head=i + 1) for i, link in enumerate(links)]
    )


def network(rng, clock=lambda rng: EXPONENTIAL, places=4, extra=2, bounded=False):
    """A chain of places with further links in any direction, so with merges and cycles.

    ``bounded`` leaves out unbounded rooms, and keeps the network small enough for an SHS.
    """
    ends = [(i, i + 1) for i in range(places - 1)]
    ends += [tuple(rng.choice(places, 2, replace=False).tolist()) for _ in range(extra)]
    names = ["a", "b"][: rng.integers(1, 3)]
    sources = [
        aoi.Source(
            name,
            spread(rng, 0.4, 1.5),
            at=pick(rng, [0, 0, 1]) * (name != "a"),
            arrivals=clock(rng),
        )
        for name in names
    ]
    if rng.random() < 0.25:
        sources.append(aoi.Source("a", spread(rng, 0.2, 1), at=1))
    total, links = sum(source.rate for source in sources), []
    for tail, head in ends:
        kind = pick(rng, [*DISCIPLINES[: 4 - bounded], "poll"])
        servers = (
            1 if kind == "poll" else pick(rng, [1, 1, 1, 2] if bounded else [1, 1, 2, 3, math.inf])
        )
        rate = total * spread(rng, 0.6, 3) + total * (kind in ("fcfs", "preempt"))
        carries = ["a"] if rng.random() < 0.15 else None
        links.append(
            aoi.Link(
                tail,
                head,
                rate,
                kind,
                clock(rng),
                rng.uniform(0, 0.3) * rng.integers(2),
                servers,
                carries,
            )
        )
    if rng.random() < 0.2:
        sources.append(aoi.Source("fresh", math.inf))
        links.append(aoi.Link("fresh", int(rng.integers(places)), spread(rng, 0.1, 0.3), "poll"))
    leaving = sum(tail == 0 for tail, _ in ends)
    routes = {0: rng.dirichlet([6] * leaving)} if leaving > 1 and rng.random() < 0.5 else None
    return aoi.Network(sources, links, routes)


def real_network(rng, clock=general_clock, **options):
    """The same with finite buffers, conflation and bursts of loss."""
    net, links = network(rng, clock, **options), []
    for link in net.links:
        changes = {}
        if link.discipline != "poll" and link.servers < math.inf:
            buffered = {"discipline": "fcfs", "buffer": int(rng.integers(0, 4))}
            changes = pick(rng, [{}, buffered, {"discipline": "conflate"}])
        if link.loss and rng.random() < 0.6:
            changes = changes | {"burst": rng.uniform(1.5, 5)}
        links.append(dataclasses.replace(link, **changes))
    return aoi.Network(net.sources, links, net.routes)


def hard_network(rng):
    """Two stages with fixed or nearly fixed clocks, whose periods are in near ratios.

    The first is an overloaded pool, or a link that two periodic sensors feed. A poll or a link
    follows, and some updates may take a rare route round both. The monitor is the place 2.
    """

    def steady():
        return pick(rng, [FIXED, aoi.Uniform(spread(rng, 0.002, 0.1))])

    def near():
        return pick(rng, [1, 1, 2, 0.5]) * (1 + spread(rng, 0.002, 0.05))

    if rng.random() < 0.6:
        sources = [aoi.Source(0, spread(rng, 2, 20))]
        first = aoi.Link(0, 1, 1.0, "block", steady(), servers=pick(rng, [1, 2, 4]))
    else:
        sources = [aoi.Source(0, rate, arrivals=steady()) for rate in (1.0, near())]
        first = aoi.Link(0, 1, near(), pick(rng, ["block", "replace"]), steady())
    onward = aoi.Link(1, 2, near(), pick(rng, ["poll", "replace"]), steady())
    if rng.random() < 0.7:
        return aoi.Network(sources, [first, onward])
    rare = spread(rng, 1e-4, 1e-2)
    return aoi.Network(sources, [first, onward, aoi.Link(0, 2, 10.0)], {0: [1 - rare, rare]})


def protocol_rules(rng, clock=lambda rng: EXPONENTIAL, timers=False):
    """The rules and parameters of a random protocol, whose states 0, 1, ... lie on a cycle.

    With ``timers`` it also has levels, and resets to the least of two ages.
    """
    count, shapes = int(rng.integers(2, 6)), {name: clock(rng) for name in ("next", "jump")}
    resets = [
        {},
        {"packet": 0},
        {"monitor": "packet"},
        {"monitor": ("monitor", "packet"), "packet": 0},
    ]
    resets = resets[: 3 + timers]  # the least of two ages has no SHS
    table = {}
    for state in range(count):
        sets = resets[1] if state == 0 else resets[2] if state == count - 1 else pick(rng, resets)
        events = [aoi.Event("next", (state + 1) % count, "a", shapes["next"], sets=sets)]
        if rng.random() < 0.7:
            again = ["next"] * (rng.random() < 0.3 and shapes["next"] != FIXED)
            for chance in ("p", None):
                to, sets = int(rng.integers(count)), pick(rng, resets)
                events.append(
                    aoi.Event(
                        "jump", to, "b", shapes["jump"], chance=chance, sets=sets, restarts=again
                    )
                )
        if timers and rng.random() < 0.5:
            events.append(aoi.Event("expire", 0, at=("packet", 1.37), sets={"packet": 0}))
        table[state] = events
    params = {"a": spread(rng, 1, 3), "b": spread(rng, 0.3, 1), "p": rng.uniform(0.2, 0.8)}
    used = any(event.name == "jump" for events in table.values() for event in events)
    return table.__getitem__, params if used else {"a": params["a"]}


def protocol(rng, **options):
    rules, params = protocol_rules(rng, **options)
    return aoi.Protocol(rules, 0, params)


def rich_channel(rng):
    """Several senders, conflicts, bursts and a penalty, in any mix."""
    count = int(rng.integers(3, 6))
    return aoi.slotted.Channel(
        rng.uniform(0.5, 0.95, count),
        spread(rng, 0.5, 3, count),
        senders=int(rng.integers(1, 3)),
        conflicts=pick(rng, [(), [(0, 1), (1, 2)]]),
        burst=pick(rng, [None, rng.uniform(1.5, 4, count)]),
        penalty=pick(rng, [None, _square]),
    )


def _square(ages):
    return ages**2


def channel(rng, most=6, arrivals=False):
    count = rng.integers(2, most + 1)
    waiting = rng.uniform(0.2, 1, count) if arrivals else None
    return aoi.slotted.Channel(rng.uniform(0.3, 1, count), spread(rng, 0.5, 3, count), waiting)


def queue_log(rng, load, updates):
    """A log of an M/M/1 queue with the service rate 1, from its steady state."""
    generated, service = np.cumsum(rng.exponential(1 / load, updates)), rng.exponential(1, updates)
    service[0] /= 1 - load
    work = np.cumsum(service)
    return aoi.Log(generated, np.maximum.accumulate(generated - work + service) + work)


def small_shs(rng):
    """A line, a network or a protocol with one source, whose whole law the solver knows."""

    def rates(count):
        return np.exp(rng.uniform(-1, 1, count))

    kinds = ["preempt", "block", "replace"]
    kind = rng.integers(4)
    if kind == 0:
        nodes = int(rng.integers(1, 4))
        disciplines = [pick(rng, kinds) for _ in range(nodes)]
        return aoi.Line(rates(1)[0], rates(nodes), discipline=disciplines, loss=pick(rng, [0, 0.2]))
    if kind == 1:
        clocks = {name: aoi.Gamma(int(rng.integers(1, 4))) for name in ("arrivals", "service")}
        buffer = int(rng.integers(1, 5))
        return aoi.Line(rates(1)[0], rates(1), discipline="fcfs", buffer=buffer, **clocks)
    if kind == 2:
        ends = [("s", "r"), ("r", "m"), ("s", "m")]
        links = [
            aoi.Link(*pair, rate, pick(rng, [*kinds[:2], "poll"]), loss=pick(rng, [0, 0.3]))
            for pair, rate in zip(ends, rates(3), strict=True)
        ]
        return aoi.Network([aoi.Source("s", rates(1)[0])], links)
    protocols = [
        aoi.models.retransmission(*rates(2), 0.3, attempts=3, preempt=False, service=aoi.Gamma(2)),
        aoi.models.markov_environment(rates(2) / 5, rates(2), rates(2), [0.05, 0.6]),
        aoi.models.window(2, rates(2)),
        aoi.models.lcfs(*rates(2), buffer=3),
    ]
    return pick(rng, protocols)
