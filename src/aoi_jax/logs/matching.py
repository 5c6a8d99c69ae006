"""What counters tell: the updates that are missing, and which reception belongs to which update."""

from typing import Any

import numpy as np
import polars as pl

from aoi_jax._jax.tracing import Host
from aoi_jax.logs.log import groups

_MOST_OVERTAKEN = 30  # updates; a sequence that goes back by more has started again


def skipped(
    generated: Host, sequence: Host, codes: Host | None, sources: int, notes: list[str]
) -> Host | None:
    """For each row, how many sequence numbers of its source are missing just before it."""
    found = np.zeros(len(generated), np.int64)
    restarts = 0
    for rows in groups(codes, sources):
        found[rows], count = _gaps(generated[rows], sequence[rows])
        restarts += count
    if sources > 1 and found.any():
        together, count = _gaps(generated, sequence)
        # Separate counters would repeat each other's numbers, and jump back and forth.
        repeats = np.count_nonzero(np.diff(sequence[np.argsort(generated, kind="stable")]) == 0)
        if 2 * together.sum() < found.sum() and count + repeats <= len(sequence) / 20:
            notes.append(
                f"the sources share one sequence, so its {together.sum():,} missing numbers are "
                "not counted as any one's losses"
            )
            return None
    if restarts:
        notes.append(f"the sequence starts again {restarts:,} times, where no loss is counted")
    return found


def _gaps(generated: Host, sequence: Host) -> tuple[Host, int]:
    """The numbers missing before each row, in the order of generation, and the restarts."""
    order: Host | slice = slice(None)
    if np.any(generated[1:] <= generated[:-1]):
        order = np.argsort(generated, kind="stable")
        if np.any(np.diff(generated[order]) == 0):
            order = np.lexsort((sequence, generated))
    numbers = sequence[order]
    steps = np.diff(numbers, prepend=numbers[:1])
    top = int(numbers.max())
    cycle = min(1 << top.bit_length(), 10 ** len(str(top)))
    back = np.flatnonzero(steps < 0)
    # A wrap loses about as many numbers as the log does elsewhere. Anything else is a restart.
    wraps = (steps[back] + cycle <= min(2 * steps.max() + 2, cycle / 4)) & (cycle >= 10)
    steps[back[wraps]] += cycle
    found = np.zeros(len(steps), np.int64)
    found[order] = np.maximum(steps - 1, 0)
    return found, int((~wraps).sum())


def joined(sent: Host, sent_keys: list[Host], received: Host, keys: list[Host]) -> Host:
    """For each reception, the row of the update with its keys, or -1 if there is none.

    An identifier that wraps comes round many times. The latest earlier update is the one, unless a
    later one is far closer: then the clocks differ, and the negative delay will say so.
    """
    names = [f"key{index}" for index in range(len(keys))]
    left = (
        pl.DataFrame({"time": received, **dict(zip(names, keys, strict=True))})
        .with_row_index("own")
        .sort("time")
    )
    right = (
        pl.DataFrame({"time": sent, **dict(zip(names, sent_keys, strict=True))})
        .with_row_index("row")
        .sort("time")
    )

    def nearest(strategy: Any) -> tuple[Host, Host]:
        pairs = left.join_asof(
            right, on="time", by=names, strategy=strategy, check_sortedness=False
        )
        rows = pairs.sort("own")["row"].cast(pl.Int64).fill_null(-1).to_numpy()
        return rows, np.where(rows < 0, np.inf, np.abs(received - sent[rows]))

    before, since = nearest("backward")
    after, until = nearest("forward")
    closest = np.minimum(since, until)
    usual = np.median(closest[closest < np.inf]) if (closest < np.inf).any() else 0
    # What was sent before the sender's file began can only meet its number's next turn.
    early = (before < 0) & (until > 100 * usual)
    return np.where(early, -1, np.where(9 * until < since, after, before))


def turns(sequence: Host, codes: Host | None, sources: int, notes: list[str]) -> Host:
    """How many periods after its source's first number each row's update was sent."""
    found = np.zeros(len(sequence))
    restarts = 0
    for rows in groups(codes, sources):
        numbers = sequence[rows]
        steps = np.diff(numbers, prepend=numbers[:1])
        top = int(numbers.max(initial=0))
        cycle = min(1 << top.bit_length(), 10 ** len(str(top)))
        if cycle > 4 * _MOST_OVERTAKEN:  # a late update may come from before a wrap, too
            steps -= cycle * np.sign(steps) * (np.abs(steps) > 0.9 * cycle)
        again = steps < -_MOST_OVERTAKEN
        restarts += int(again.sum())
        found[rows] = np.cumsum(np.where(again, 1, steps))
    if restarts:
        notes.append(
            f"the sequence starts again {restarts:,} times; its runs are taken back to back"
        )
    return found
