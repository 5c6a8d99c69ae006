"""Which column of a log is which, and in what unit. Nothing is guessed where there is doubt."""

import datetime
import math
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from aoi_jax import checks
from aoi_jax.files import numerals
from aoi_jax.logs.cells import MISSING, Times
from aoi_jax.logs.log import seconds

TIMES = ("generated", "received", "delay")
_FILLER = (
    "(?:time|stamp|timestamp|ts|t|at|on|epoch|unix|utc|date|frame|msg|message|packet|pkt|update|"
    "e2e|endtoend|oneway|total)*"
)
_NAMES = {
    "generated": (
        f"{_FILLER}(?:sent|send|sending|sender|tx|transmit(?:ted)?|pub|publish(?:ed|er)?|"
        f"creat(?:ed?|ion)|gen|generat(?:ed|ion)|produced|sampled?|(?:field)?headerstamp){_FILLER}"
    ),
    "received": (
        f"{_FILLER}(?:recv|rcv|rcvd|receive[dr]?|receiving|reception|rx|sub|subscriber?|"
        f"arriv(?:al|ed)|deliver(?:ed|y)){_FILLER}"
    ),
    "delay": f"{_FILLER}(?:delay|latency|transit){_FILLER}",
    "time": f"(?=.){_FILLER}",
    "source": (
        "(?:source|src|device|sensor|topic|sender|publisher|node|client|flow|stream)(?:id|name)?"
    ),
    "sequence": "(?:fieldheader|msg|message|packet|icmp)?(?:seq|sequence)(?:no|nr|num|number|id)?",
    "id": (
        "(?:ip|msg|message|packet|pkt|update)?(?:id|identification|identifier)|(?:seq|"
        "sequence)(?:no|nr|num|number|id)?"
    ),
}
_WHOLE = "s|secs?|seconds?"
_FRACTIONS = {
    "ns|nsecs?|nanos?|nanosec(?:ond)?s?": 10**9,
    "us|usecs?|micros?|microsec(?:ond)?s?": 10**6,
}
_EPOCHS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEAR_2010 = 1_262_304_000


def is_number(name: object) -> bool:
    """Whether a column is given by its number, from 0."""
    return str(name).isdecimal()


def fractions(header: list[str], sample: list[list[str]]) -> dict[int, tuple[int, int]]:
    """For each column of whole seconds that has one: the column of the rest, and its ticks."""

    def holds(index: int, below: float) -> bool:
        cells = (
            row[index] for row in sample if index < len(row) and row[index].lower() not in MISSING
        )
        return all(re.fullmatch(r"\d{1,12}(\.0*)?", cell) and float(cell) < below for cell in cells)

    parted = [numerals.words(heading) or [""] for heading in header]
    whole = {tuple(w[:-1]): i for i, w in enumerate(parted) if re.fullmatch(_WHOLE, w[-1])}
    return {
        whole[tuple(stem)]: (index, ticks)
        for index, (*stem, last) in enumerate(parted)
        for pattern, ticks in _FRACTIONS.items()
        if re.fullmatch(pattern, last) and tuple(stem) in whole
        if holds(whole[tuple(stem)], math.inf) and holds(index, ticks)
    }


def named(header: list[str], name: Any) -> int:
    """The index of a heading, whatever its letter case, and with or without its unit."""
    if is_number(name) and str(name) not in header:
        return checks.count("a column's number", int(name), 0, len(header) - 1)
    wanted = numerals.words(str(name))
    for same in (
        lambda heading: heading == str(name),
        lambda heading: numerals.words(heading) == wanted,
        lambda heading: numerals.heading_unit(heading)[0] == wanted,
    ):
        found = [index for index, heading in enumerate(header) if same(heading)]
        if len(found) > 1:
            raise ValueError(
                f"several columns are named {name!r}. Rename one, or give its whole heading."
            )
        if found:
            return found[0]
    raise checks.unknown("column", name, header)


def choose(
    header: list[str], role: str, given: object, taken: Any = (), kinds: tuple[str, ...] = ()
) -> int | None:
    """The column of a role: the one ``given``, or else the only one whose name says so."""
    if given is not None:
        return None if given is False else named(header, given)
    for kind in kinds or (role,):
        found = [
            index
            for index, heading in enumerate(header)
            if index not in taken and _means(kind, heading)
        ]
        if len(found) > 1:
            raise ValueError(
                f"the columns {_listed([header[i] for i in found])} could each be the {role} "
                f"column. Name one, as in {role}='{header[found[0]]}'."
            )
        if found:
            return found[0]
    return None


def time_columns(header: list[str], given: Mapping[str, Any], taken: list[Any]) -> dict[str, int]:
    """Two of the generation time, the reception time and the delay."""
    found = {role: named(header, given[role]) for role in TIMES if given[role] is not None}
    if len(found) == len(TIMES):
        raise ValueError(
            "generated, received and delay are all named, and two fix the third. Leave one out."
        )
    for role in TIMES:
        if len(found) < 2 and role not in found:
            index = choose(header, role, None, [*taken, *found.values()])
            # In a queue's own log, the arrival is when an update was made.
            doubtful = (
                index is not None and "arriv" in header[index].lower() and "generated" not in found
            )
            found |= {} if index is None or doubtful else {role: index}
    timed = [
        heading for heading in header if any(_means(kind, heading) for kind in (*TIMES, "time"))
    ]
    if len(found) < 2 and len({*timed, *(header[index] for index in found.values())}) == 1:
        raise ValueError(_one_time(header, "delay" in found))
    if len(set(found.values())) < 2:
        missing = (
            " or ".join(f"{role}='NAME'" for role in TIMES if role not in found)
            or "two different ones"
        )
        raise ValueError(
            "a log needs two of the generation time, the reception time and the delay, and its "
            f"headings leave that in doubt. Its columns are {_listed(header)}. Name them with "
            f"{missing}."
        )
    return found


def _one_time(header: list[str], is_delay: bool) -> str:
    """The ways on from a table that seems to have one column of times."""
    start = (
        "a log needs two of the generation time, the reception time and the delay, and its "
        f"headings leave the second in doubt. Its columns are {_listed(header)}. If two are times, "
        "name them with generated='NAME', received='NAME' or delay='NAME'. "
    )
    if is_delay:
        return (
            start + "If a sequence numbers periodic updates, give the period, as in interval='1s'."
        )
    identifier = checks.first([heading for heading in header if _means("id", heading)]) or "id"
    return start + (
        "If the delay is known, give it as a constant, as in delay='0 ms'. If each row is one "
        "event, put the sendings in one file or frame and the receptions in another, and pair the "
        f"two by their identifier, as in load_log(sent, received, id={identifier!r})."
    )


def constant_delay(header: list[str], given: object) -> bool:
    """Whether ``delay`` is a time with its unit, and no heading."""
    if not isinstance(given, str) or given in header:
        return False
    number, unit = numerals.split_unit(given)
    return bool(unit and re.fullmatch(r"[\d.]+(e-?\d+)?", number.strip()))


def units(
    columns: Mapping[str, Times], unit: object, notes: list[str]
) -> dict[str, Fraction] | None:
    """The seconds in a unit of each column, or None if the log has only its own numbers."""
    by_role = (
        {checks.choice("key of unit", k, TIMES): v for k, v in unit.items()}
        if isinstance(unit, Mapping)
        else {}
    )
    usual = None if unit is None or by_role else seconds(unit)
    own = {
        role: column.unit or column.stated or numerals.heading_unit(column.heading)[1]
        for role, column in columns.items()
    }
    epochs = {
        role: _epoch(column)
        for role, column in columns.items()
        if role != "delay" and not own[role]
    }
    if usual and all(own.values()) and usual not in map(seconds, own.values()):
        raise ValueError(
            f"unit is {unit!r}, but the log states {' and '.join(map(str, own.values()))}. Leave "
            "unit out."
        )
    found = {}
    for role, column in columns.items():
        epoch = epochs.get(role)
        # One unit is for both columns, unless their sizes show that they differ.
        mixed = len({*filter(None, epochs.values())}) == 2
        if role in by_role and not column.unit:
            found[role] = seconds(by_role[role])
        elif own[role]:
            found[role] = seconds(own[role])
        elif (
            usual and epoch and seconds(epoch) != usual and "delay" in columns and not own["delay"]
        ):
            raise ValueError(
                f"unit is {unit!r}, but {column.heading!r} looks like epoch {epoch}. Give each "
                f"column its own, as in unit={{'{role}': '{epoch}', 'delay': '{unit}'}}."
            )
        elif usual and not mixed:
            found[role] = usual
        elif epoch:
            found[role] = seconds(epoch)
            notes.append(f"{column.heading!r} is in epoch {epoch}, by its size")
    if not found:
        notes.append("the log names no unit, so the results are in its own numbers")
        return None
    if (bare := checks.first(columns.keys() - found.keys())) is not None:
        raise ValueError(
            f"the column {columns[bare].heading!r} has no unit, and the other one has. Give it, "
            f"as in unit={{'{bare}': 'ms'}}."
        )
    return found


def _means(kind: str, heading: str) -> bool:
    if heading == "%time":  # as rostopic writes it
        return kind in ("received", "time")
    if kind == "source" and "." in heading and _means(kind, heading.rpartition(".")[2]):
        return True  # a nested key
    words, unit = numerals.heading_unit(heading)
    if (
        kind in TIMES
        and words in (["sender"], ["publisher"], ["receiver"], ["subscriber"], ["sample"])
        and not unit
    ):
        return False
    return bool(re.fullmatch(_NAMES[kind], "".join(words)))


def _epoch(column: Times) -> str | None:
    """The unit in which a column's first time is a date from 2010 to a year from now."""
    latest = datetime.datetime.now(datetime.UTC).timestamp() + 3.2e7
    return next(
        (unit for unit, ticks in _EPOCHS.items() if _YEAR_2010 < column.origin / ticks < latest),
        None,
    )


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:40])) + ", ..." * (len(names) > 40)
