"""A line as a SimPy model: a process for the source, and one for each update in service."""

import collections

import numpy as np
import simpy


class _Node:
    def __init__(self, env, clock, discipline, is_lost, warmup, downstream):
        self.env, self.clock, self.discipline = env, clock, discipline
        self.is_lost, self.warmup, self.downstream = is_lost, warmup, downstream
        self.job = None
        self.waiting = collections.deque(maxlen={"replace": 1, "fcfs": None}.get(discipline, 0))
        self.stamp = self.since = self.area = self.delay = self.peaks = self.count = 0

    def arrive(self, stamp):
        if self.job and self.discipline != "preempt":
            self.waiting.append(stamp)
            return
        if self.job:
            self.job.interrupt()
        self.job = self.env.process(self.serve(stamp))

    def serve(self, stamp):
        try:
            yield self.env.timeout(self.clock())
        except simpy.Interrupt:
            return
        self.job = None
        if not self.is_lost():
            self.deliver(stamp)
        if self.waiting:
            self.arrive(self.waiting.popleft())

    def deliver(self, stamp):
        now = self.env.now
        self.integrate()
        if now > self.warmup:
            self.count += 1
            self.delay += now - stamp
            self.peaks += now - self.stamp
        self.stamp = stamp
        if self.downstream:
            self.downstream.arrive(stamp)

    def integrate(self):
        start, now = max(self.since, self.warmup), self.env.now
        if now > start:
            self.area += (now - start) * ((now + start) / 2 - self.stamp)
        self.since = now


def simulate(gap, clocks, disciplines, losses, rng, warmup, window):
    """One path: age, peak age, throughput and delay, each with one entry a node.

    ``gap`` and each of ``clocks`` draw a time when they are called.
    """
    env, nodes = simpy.Environment(), []
    for clock, discipline, loss in reversed(list(zip(clocks, disciplines, losses, strict=True))):

        def is_lost(loss=loss):
            return loss > 0 and rng.random() < loss

        following = nodes[0] if nodes else None
        nodes.insert(0, _Node(env, clock, discipline, is_lost, warmup, following))

    def source():
        while True:
            yield env.timeout(gap())
            nodes[0].arrive(env.now)

    env.process(source())
    env.run(warmup + window)
    for node in nodes:
        node.integrate()
    area, peaks, count, delay = (
        np.array([getattr(node, name) for node in nodes])
        for name in ("area", "peaks", "count", "delay")
    )
    return {
        "age": area / window,
        "peak_age": peaks / count,
        "throughput": count / window,
        "delay": delay / count,
    }
