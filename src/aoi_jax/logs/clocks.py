"""Clocks that misbehave: stamps that were never set, counts that wrap, and steps back."""

from fractions import Fraction
from typing import Any

import numpy as np

from aoi_jax._jax.tracing import Host

_PERIODS = (2.0**32, 2.0**32 / 1e3, 2.0**32 / 1e6)  # of 32 bits, also after a division
_WRAP_GAPS = 100  # usual gaps that may lie across a wrap
_STEP_GAPS = 3  # usual gaps by which a clock must go back to have stepped
_FEW = 3  # jumps back in a log that is otherwise in order
_IN_ORDER = 50  # rows that show it to be so
_NEXT_NUMBERS = 10  # by which a sequence may advance across a step


def unset(times: Host, origin: Fraction) -> Host:
    """The indices of the stamps that lie at 0, or decades early, among dates of our time."""
    if origin < 10**9 or not np.fmin.reduce(times) < -float(origin) * 0.9:
        return np.zeros(0, int)
    if origin < _PERIODS[0] and _wraps(times, _PERIODS[0], _WRAP_GAPS):
        return np.zeros(0, int)
    early = np.flatnonzero(times < -float(origin) * 0.9)
    usual = np.nanmedian(np.abs(np.diff(times[:1000])))
    # A count of nanoseconds since a start is as large as a date, but moves far faster.
    return early if usual < float(origin) * 1e-5 else early[:0]


def unwrap(columns: list[tuple[Host, Fraction]], sources: list[Any], known: float | None) -> int:
    """Undo in place the wraps of columns of times, each with its origin. Returns their number.

    If their period is ``known``, as that of a time of day is, a long gap may lie across a wrap.
    """
    wraps = 0
    latest = max(origin for _, origin in columns)
    for period in [known] if known else [period for period in _PERIODS if period > latest]:
        for rows in sources:
            own = [times[rows] for times, _ in columns]
            if not any(_wraps(times, period, np.inf if known else _WRAP_GAPS) for times in own):
                continue
            for (times, _), values in zip(columns, own, strict=True):
                filled = np.flatnonzero(~np.isnan(values))
                turns = -np.round(np.diff(values[filled], prepend=values[filled[:1]]) / period)
                values[filled] += period * np.cumsum(turns)
                times[rows] = values
                wraps = max(wraps, int(turns.sum()))
    return wraps


def _wraps(times: Host, period: float, most_gaps: float) -> bool:
    if not (len(times) and 0.5 * period < np.fmax.reduce(times) - np.fmin.reduce(times) < period):
        return False
    steps = np.diff(times[~np.isnan(times)])
    usual = np.median(steps)
    across = steps.min() + period
    in_order = np.mean(steps < 0) < 1 / 3 or len(steps) < _IN_ORDER
    return bool(usual > 0 and in_order and across < min(most_gaps * usual, period / 4))


def mend_steps(
    made: Host, came: Host, sequence: Host | None, numbers: Host
) -> tuple[list[str], list[str]]:
    """Undo in place the steps back of one source's clock that its sequence proves.

    Returns notes on those, and warnings of the jumps that are in doubt.
    """
    back = np.flatnonzero(made[1:] < made[:-1])
    if not back.size or len(made) < _IN_ORDER:
        return [], []
    gaps = np.diff(made)
    usual = np.median(gaps)
    # An update that was overtaken is early by itself. After a step, the next rows are early too.
    later = np.minimum(back + _STEP_GAPS, len(made) - 1)
    back = back[(gaps[back] < -_STEP_GAPS * usual) & (made[later] < made[back])]
    notes = []
    doubts = []
    for row in back if usual > 0 and len(back) <= _FEW else ():
        advance = 0 if sequence is None else sequence[row + 1] - sequence[row]
        both = np.fmax.reduce(came[row + 1 : row + 3]) < np.fmax.reduce(
            came[max(row - 1, 0) : row + 1]
        )
        place = f"the clock goes back by {-gaps[row]:.3g} at row {numbers[row + 1]}"
        if 0 < advance <= _NEXT_NUMBERS and both:
            for times in (made, came):
                times[row + 1 :] += advance * usual - gaps[row]
            notes.append(f"{place} while the sequence goes on, so the later rows are moved forward")
        elif (both or 0 < advance <= _NEXT_NUMBERS) and _overlap(made[: row + 1], made[row + 1 :]):
            doubts.append(
                f"{place}, so two stretches of the log cover the same time. If a clock stepped, or "
                "these are two runs or two sources, measure each by itself."
            )
    return notes, doubts


def _overlap(before: Host, after: Host) -> bool:
    """Whether two stretches share time, other than by repeating the same updates."""
    return bool(after.max() > before.min() and not np.isin(after[:_STEP_GAPS], before).all())
