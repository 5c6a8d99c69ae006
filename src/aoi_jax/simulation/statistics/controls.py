"""Control variates: what the clocks' draws explain is taken out of each total.

A score has mean zero by the law of its clock alone, so no formula for a metric comes in. Each group
of paths is corrected with coefficients fitted to all the others, which keeps the mean unbiased and
the spread honest. Least squares gives all those fits from one.
"""

import numpy as np

from aoi_jax._jax.tracing import Array, divide, inverse, is_traced, product, xp
from aoi_jax.simulation.statistics.pooling import Pooled

LEAST_GROUPS = 32  # with fewer, the noise of the coefficients costs about what they save
_GROUPS_FOR_DETAIL = 128  # for each further four controls of an entry
_MOST_DETAIL = 3
_MOST_DETAILED = 2**17  # entries times groups, past which detail costs too much time
_MANY_GROUPS = 30  # that must have seen the draws of a control, or else half of all
_NEGLIGIBLE = 1e-9  # a control this much smaller than an entry's largest is only rounding
_IMPOSSIBLE = 6  # standard errors from zero. Such a control has not settled, and would mislead.


def detail(entries: int, groups: int) -> int:
    """Into how many parts the clocks on an entry's way are divided, each with its own controls."""
    return (
        min(1 + groups // _GROUPS_FOR_DETAIL, _MOST_DETAIL)
        if entries * groups <= _MOST_DETAILED
        else 1
    )


def corrected(flows: Pooled, controls: Array) -> Pooled:
    """Totals per unit time, (rows, entries, totals), less their regression on the controls."""
    if not is_traced(controls):  # most systems leave some kinds empty, which would only cost time
        controls = np.compress(np.append(True, controls[:, :, 1:].any((0, 1, 3))), controls, 2)
    size = xp.sqrt(xp.einsum("rekg,rekg->rek", controls, controls))[..., None]
    usable = size > _NEGLIGIBLE * size.max(2, keepdims=True)
    usable &= xp.abs(controls.sum(-1, keepdims=True)) < _IMPOSSIBLE * size
    # The draws of a few groups would be fitted, and not explained. Only their number is looked at:
    # a choice by their values would bias the mean.
    usable &= (controls != 0).sum(-1, keepdims=True) >= min(controls.shape[-1] // 2, _MANY_GROUPS)
    controls = (controls * divide(usable * 1.0, size)).reshape(-1, *controls.shape[2:])
    (rows, count, groups) = controls.shape
    centred = controls - controls.mean(-1, keepdims=True)
    gram = product(centred, centred.swapaxes(1, 2)) + 1e-9 * np.eye(count)[None]
    weights = product(inverse(gram), centred)
    leverage = 1 / groups + xp.einsum("ekg,ekg->eg", weights, centred)[:, None]

    residuals = flows.residuals.reshape(rows, -1, groups)
    slopes = product(residuals, weights.swapaxes(1, 2))
    own_share = xp.einsum("ekg,ekg->eg", weights, controls)[:, None] / xp.maximum(
        1 - leverage, 1e-6
    )
    left = residuals - product(slopes, centred)
    left *= 1 + own_share
    left -= product(slopes, controls.mean(-1, keepdims=True))
    left = left.reshape(flows.residuals.shape)
    mean = flows.mean + left.sum(-1)
    # Where next to nothing was seen, the correction can outweigh it, and means nothing.
    left -= left.mean(-1, keepdims=True)
    before, after = (xp.einsum("...g,...g->...", part, part) for part in (flows.residuals, left))
    keep = (mean * flows.mean > flows.mean**2 / 4) & (after < before)
    left = xp.where(keep[..., None], left, flows.residuals)
    return Pooled(xp.where(keep, mean, flows.mean), left)
