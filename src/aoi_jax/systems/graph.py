"""The graph of a network, without its rates, and the checks of its names and routes."""

import dataclasses
import difflib
import functools
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, divide, is_traced, xp
from aoi_jax.arguments import Name
from aoi_jax.systems.disciplines import POLL
from aoi_jax.systems.parts import Link, Source
from aoi_jax.systems.system import each
from aoi_jax.systems.wiring import Wiring

MAX_PARTS = 200_000  # sources and links
_MOST_WARNINGS = 3  # of one kind
MAX_CELLS = 10_000_000  # links times source names


@dataclasses.dataclass(frozen=True)
class Graph:
    """A network without its rates: each is 1, or inf for an always-fresh source."""

    sources: tuple[Source, ...]
    links: tuple[Link, ...]
    routes: tuple[tuple[Name, tuple[float, ...]], ...]

    def __hash__(self) -> int:
        return hash((len(self.sources), len(self.links), self.sources[0], self.links[-1]))

    def __reduce__(self) -> tuple[Any, ...]:  # what is derived stays out of pickles
        return Graph, (self.sources, self.links, self.routes)

    @functools.cached_property
    def places(self) -> tuple[Name, ...]:
        ends = (end for link in self.links for end in (link.tail, link.head))
        return distinct("place", [*(source.at for source in self.sources), *ends])

    @functools.cached_property
    def names(self) -> tuple[Name, ...]:
        return distinct("source", [source.name for source in self.sources])

    @functools.cached_property
    def leaving(self) -> dict[Name, list[int]]:
        """The indices of the links that leave each place."""
        found: dict[Name, list[int]] = {place: [] for place in self.places}
        for index, link in enumerate(self.links):
            found[link.tail].append(index)
        return found

    @functools.cached_property
    def wiring(self) -> Wiring:
        place = {name: index for index, name in enumerate(self.places)}
        tail = np.array([place[link.tail] for link in self.links], np.int32)
        polls = np.array([link.discipline == POLL for link in self.links])
        checks.count("links times source names", len(tail) * len(self.names), 1, MAX_CELLS)
        carries = np.ones((len(tail), len(self.names)), bool)
        for row, link in zip(carries, self.links, strict=True):
            if isinstance(link.carries, tuple):
                with checks.at(f"link {link.tail!r} -> {link.head!r}, carries"):
                    row[:] = False
                    row[[find("source", name, self.names) for name in link.carries]] = True
        share = np.ones(len(tail))
        routed = np.zeros(len(tail), bool)
        for name, chances in self.routes:
            leaving = self.leaving[name]
            if len(leaving) != len(chances):
                raise ValueError(
                    f"routes of {name!r}: {len(chances)} chances do not match its {len(leaving)} "
                    "outgoing links. Give one for each, in the order of links."
                )
            share[leaving] = np.divide(chances, sum(chances))
            routed[leaving] = True
        column = {name: index for index, name in enumerate(self.names)}
        return Wiring(
            places=len(place),
            home=np.array([place[source.at] for source in self.sources], np.int32),  # type: ignore[index]
            column=np.array([column[source.name] for source in self.sources], np.int32),
            fresh=np.array([source.rate == math.inf for source in self.sources]),
            tail=tail,
            head=np.array([place[link.head] for link in self.links], np.int32),
            polls=polls,
            share=np.where(polls, 1, share),
            routed=routed,
            chances=share,
            burst=np.array([link.burst or 0.0 for link in self.links]),
            carries=carries,
        )


def find(kind: str, name: object, names: Sequence[Name]) -> int:
    """The index of a name. Files and flags spell the integer 1 as "1", so that finds it too."""
    texts = list(map(str, names))
    if isinstance(name, bool) or str(name) not in texts:
        raise checks.unknown(kind, name, texts)
    return texts.index(str(name))


def checked_parts(name: str, values: object, kind: type) -> tuple[Any, ...]:
    parts = tuple(values) if isinstance(values, Iterable) else (values,)
    for part in parts:
        if not isinstance(part, kind):
            raise ValueError(f"{name} must be a list of {kind.__name__}(...), but holds {part!r}.")
    checks.count(f"the number of {name}", len(parts), 1, MAX_PARTS)
    return parts


def distinct(kind: str, mentions: list[Any]) -> tuple[Name, ...]:
    names = dict.fromkeys(mentions)
    for name in names:
        if isinstance(name, int) and str(name) in names:
            raise ValueError(f"the {kind} {name} is also spelt {str(name)!r}. Use one spelling.")
    return tuple(names)


def checked_routes(routes: object, places: tuple[Name, ...]) -> tuple[Any, ...]:
    if routes is not None and not isinstance(routes, Mapping):
        raise ValueError(f'routes must be a dict, as in {{"gateway": [0.3, 0.7]}}, not {routes!r}.')
    found = {}
    for name, chances in (routes or {}).items():
        with checks.at(f"routes of {name!r}"):
            place = places[find("place", name, places)]
            chances = checks.times("chances", chances)
            if not is_traced(chances) and abs(chances.sum() - 1) > 1e-6:
                raise ValueError(f"they sum to {chances.sum():.8g}. Make them sum to 1.")
        found[place] = tuple(each(chances))
    return tuple(found.items())


def with_chances(chances: Sequence[Any], given: Sequence[Array | None]) -> tuple[Any, ...]:
    """A place's routes with some chances ``given``. The others keep their proportions."""
    moved = [chance for chance in given if chance is not None]
    others = [old for old, new in zip(chances, given, strict=True) if new is None]
    if not moved:
        return tuple(chances)
    for chance in moved:
        checks.require("a route's chance", chance, lambda c: (c >= 0) & (c <= 1), "from 0 to 1")
    left = xp.maximum(1 - sum(moved), 0)
    before = xp.asarray(sum(others))
    return tuple(
        left * divide(old, before, 1 / len(others)) if new is None else new
        for old, new in zip(chances, given, strict=True)
    )


def check_graph(static: Graph) -> None:
    """Refuse what can only be a slip."""
    wiring = static.wiring
    places = static.places
    pushed = (wiring.always_fresh[wiring.tail] & wiring.carries).any(1) & ~wiring.polls
    if (link := checks.first(static.links[index] for index in np.flatnonzero(pushed))) is not None:
        raise ValueError(
            f"link {link.tail!r} -> {link.head!r}: the source at {link.tail!r} is always fresh, so "
            "only poll links may leave it. Use discipline='poll', or a finite rate."
        )
    fed = np.asarray(wiring.reach.any(1))
    known = {re.sub(r"\d", "", str(p)).lower(): p for p, ok in zip(places, fed, strict=True) if ok}
    for index in np.setdiff1d(np.flatnonzero(~fed), wiring.head)[:100]:
        name = str(places[index])
        close = [known[w] for w in difflib.get_close_matches(name.lower(), known, 1, cutoff=0.75)]
        if (close and not re.search(r"\d", name)) or not wiring.loaded.any():
            raise ValueError(
                f"no source or link feeds the place {places[index]!r}. Check its spelling"
                + (f": did you mean {close[0]!r}?" if close else ", and the sources' at=.")
            )
    if not wiring.loaded.any():
        raise ValueError("no link carries any update. Check the sources' at= and the links' tails.")
    used = np.zeros_like(wiring.reach)
    np.logical_or.at(used, wiring.tail, wiring.loaded)
    linked = set(wiring.tail.tolist()) | set(wiring.head.tolist())
    # A sensor at the end of the links is measured there, and that can be meant.
    idle = ~used[wiring.home, wiring.column] & ~np.isin(
        wiring.home, np.setdiff1d(wiring.head, wiring.tail)
    )
    for source in (static.sources[index] for index in np.flatnonzero(idle)[:_MOST_WARNINGS]):
        hint = _near(source.at, [places[index] for index in linked])
        warnings.warn(
            f"source {source.name!r} at {source.at!r} reaches no link.{hint}", stacklevel=3
        )
    for index in np.flatnonzero(~fed)[:_MOST_WARNINGS]:
        hint = _near(places[index], [place for place, ok in zip(places, fed, strict=True) if ok])
        warnings.warn(
            f"no source reaches the place {places[index]!r}, so it has no age.{hint}", stacklevel=3
        )


def _near(name: Name | None, others: list[Name]) -> str:
    """Advice for a place whose name may be a slip."""
    known = {str(other).lower().strip(): other for other in others if other != name}
    close = difflib.get_close_matches(str(name).lower().strip(), known, 1)
    return f" Did you mean {known[close[0]]!r}?" if close else " Check the names of the places."
