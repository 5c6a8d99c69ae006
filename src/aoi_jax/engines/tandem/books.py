"""All that is measured at each place of a line, and how a tile is entered there."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax import hints, scans
from aoi_jax._jax.tracing import add_to_row, row, set_row, tree_map
from aoi_jax.engines import clocks
from aoi_jax.engines.tandem import sawtooth, scores, sources
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.sawtooth import Tooth, Window
from aoi_jax.engines.tandem.scores import Gap, Score, Service, Terms
from aoi_jax.engines.tandem.setting import Setting
from aoi_jax.engines.tandem.sources import View
from aoi_jax.engines.tandem.stream import Update
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.distributions import Uniforms


class Books(NamedTuple):
    """What is measured at the source's place and at each node."""

    sums: Array  # (1 + nodes, sources, stretches, totals + controls + scores, paths), float64
    known: Update | None  # (1 + nodes, sources, paths): each one's latest, if there are several

    def entered(self, place: Array, entry: "Entry") -> "Books":
        """The books with a tile more at one place."""
        sums = add_to_row(self.sums, place, entry.added)
        return Books(sums, set_row(self.known, place, entry.known))


class Entry(NamedTuple):
    """What a tile brings to the books of one place."""

    added: Array
    known: Update | None


class Passed(NamedTuple):
    """What happened to a tile at one place."""

    place: Array | int  # 0 for the source's, and then each node's
    is_entry: bool  # whether the age there is wanted, and not only the scores
    arrivals: Update
    departures: Update
    draw: Callable[[Array], Gap | Service]  # in a cell
    uniform: Uniforms


class Ledger(NamedTuple):
    """The measuring half of a tile."""

    form: Form
    wanted: Wanted
    shared: Shared
    setting: Setting
    edges: Array  # the setting's, from the block's origin

    def entry(self, known: Update | None, passed: Passed) -> Entry:
        """What a tile brings to a place, where each source's latest update was ``known``."""
        if known is None:
            return Entry(self._sums(passed, None)[None], None)

        def of_source(source: Array) -> Entry:
            own = sources.only_of(source, row(known, source), passed.departures, self.form.wide)
            view = View(source, row(self.setting.shares, source).astype(self.form.dtype), own)
            added = self._sums(passed._replace(departures=own), view)
            return Entry(added, row(own, len(own.stamp) - 1))

        return scans.mapped(of_source, len(self.setting.shares), wide=False)

    def _sums(self, passed: Passed, view: View | None) -> Array:
        """(stretches, rows, paths): what a tile adds, for the only source or in the view of one."""
        form = self.form
        wanted = self.wanted
        stamps = passed.arrivals.stamp
        cells = len(stamps) - 1
        lag = row(self.setting.lags, passed.place)

        def span() -> tuple[Array, Array]:
            first, last = (row(passed.departures, cell).time - lag for cell in (0, cells))
            return jnp.minimum(first, stamps[0]), jnp.maximum(last, stamps[-2] + self.setting.lead)

        def score(cell: Array) -> Score:
            return passed.draw(cell).score(form, self.shared, view and view.at(cell))

        def by_stretch() -> Array:
            scored = scans.mapped(score, cells, form.wide) if wanted.scores else None
            between = functools.partial(self._between, passed, view, lag, scored)
            return sawtooth.by_stretch(between, self.edges, span)

        plain = not (wanted.samples or wanted.thresholds or form.wide)
        return hints.as_one_function(by_stretch) if plain else by_stretch()

    def _between(
        self, passed: Passed, view: View | None, lag: Array, scored: Score | None, window: Window
    ) -> Array:
        """(rows, paths): what it adds in one window."""
        form = self.form
        wanted = self.wanted
        departures = passed.departures
        cells = len(departures.stamp) - 1
        later = Window(window.edges + lag[None])

        def tooth(cell: Array) -> Tooth:
            return Tooth.between(row(departures, cell), row(departures, cell + 1), later)

        def terms(cell: Array) -> tuple[Terms, Terms]:
            usual: Terms = [*tooth(cell).usual_totals] if passed.is_entry else [None] * 3
            of_draw: Terms = []
            if wanted.controls:
                own = view and view.at(cell)
                of_draw += passed.draw(cell).controls(form, self.shared, own, window)
            if scored:
                stamp = row(passed.arrivals.stamp, cell)
                both = row(scored, cell).terms(stamp, window, self.setting.lead)
                of_draw += both[: scores.score_rows(wanted)]
            return usual, tree_map(lambda term: term.astype(form.dtype), of_draw)

        usual, of_draws = (
            [(jnp.zeros_like(lag) if one is None else one)[None] for one in part]
            for part in scans.summed(terms, cells, form.wide)
        )
        others = [jnp.zeros((wanted.rows - len(usual), len(lag)), form.dtype)]
        if passed.is_entry and len(others[0]):
            others = self._optional(passed, view, tooth)
        return jnp.concatenate([*usual, *others, *of_draws])

    def _optional(
        self, passed: Passed, view: View | None, tooth: Callable[[Array], Tooth]
    ) -> list[Array]:
        """The integral of each integrand, and the times above the thresholds."""
        wanted = self.wanted
        stamps = passed.departures.stamp
        thresholds = row(row(self.setting.thresholds, passed.place), view.source if view else 0)
        points = passed.uniform(clocks.POINT_DRAW) if wanted.samples else stamps

        def terms(cell: Array) -> list[Array]:
            own = tooth(cell)
            areas = (
                one.under(own.low, own.width, self.setting.unit, row(points, cell))
                for one in wanted.integrands
            )
            return [
                *(jnp.asarray(area, self.form.dtype)[None] for area in areas),
                own.time_above(thresholds),
            ]

        return scans.summed(terms, len(stamps) - 1, self.form.wide, not wanted.samples)
