"""``load_log``: a log from a file, a pair of files, or a DataFrame."""

import contextlib
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.logs import clocks, columns, matching, reading
from aoi_jax.logs.formats.frames import BadRows, LogTable
from aoi_jax.logs.formats.opening import open_table
from aoi_jax.logs.log import UNNAMED, Log, groups, parse_offset, rounded_up
from aoi_jax.logs.reading import Columns, Spelling

_ZONES_APART = 900  # seconds: all zones are whole multiples of this
_FEW_BAD = 0.1  # the share of negative delays past which they are no accident


class _Fixed(NamedTuple):
    """What stands in for a second column of times, in seconds."""

    interval: float | None
    delay: float | None


def load_log(
    path: Any,
    receiver: Any = None,
    *,
    generated: str | int | None = None,
    received: str | int | None = None,
    delay: str | int | None = None,
    source: str | int | None = None,
    sequence: str | int | None = None,
    id: str | int | None = None,
    unit: str | Mapping[str, str] | None = None,
    offset: float | str = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    interval: float | str | None = None,
    sheet: str | int | None = None,
    invalid: str = "raise",
) -> Log:
    """Read time stamps from a table. It needs two of the generation, reception and delay.

    A column that is not named here is found by its heading, where that leaves no doubt. The log's
    ``notes`` say what was assumed.

    Args:
        path: A table of text, JSON lines, Parquet, Excel, or the output of ping or OMNeT++, which
            may be gzipped; ``"-"`` for standard input; or a frame.
        receiver: The receiver's file, if ``path`` is the sender's. They are joined by ``id``.
        generated: The heading of the generation time; or, as for all columns, its number from 0.
        received: The heading of the reception time. A blank or ``NA`` there is a lost update.
        delay: The heading of the delay; or a constant with its unit, such as ``"20 ms"``.
        source: The heading of the source's name, or False to take all rows as one source.
        sequence: The heading of a counter whose gaps are losses, or False to ignore it.
        id: The heading of the identifier that joins two files. It may wrap.
        unit: The unit of the times, such as ``"us"``, or a dict such as ``{"delay": "ms"}``.
            With a unit from anywhere, results are in seconds; else in the file's own numbers.
        offset: What to add to each reception time, where two clocks differ: a number in the unit
            of the results, or a text such as ``"350 ms"``.
        decimal: ``"."`` or ``","``, for a file whose numbers do not show their decimal mark.
        encoding: For a file in a code page other than Windows-1252.
        date_format: The ``strptime`` format of dates that are not ISO.
        interval: The time between the requests of ``ping``, or between the updates of a table that
            has only a sequence and a delay: seconds, or a text such as "200 ms".
        sheet: A workbook's sheet, by its name or its number from 0; by default the first.
        invalid: ``"drop"`` leaves out the rows that cannot be read, and counts them in the notes.

    Raises:
        ValueError: For a column or unit in doubt, a bad cell, a negative delay, or a file past
            2 GB or 50 million rows.

    >>> load_log({"sent_ms": [0, 1000], "delay_ms": [200, 300]}).received
    array([0.2, 1.3])
    """
    decimal = None if decimal is None else checks.choice("decimal mark", decimal, ".,")
    spelling = Spelling(decimal, date_format)
    bad = BadRows(checks.choice("invalid", invalid, ("raise", "drop")) == "drop")
    if interval is not None:
        interval = parse_offset(interval, True, "interval")
        checks.require("interval", np.asarray(interval), lambda value: value > 0, "positive")
    numbered = any(map(columns.is_number, (generated, received, delay)))
    notes: list[str] = []
    if receiver is None:
        if id is not None:
            raise ValueError(
                "id joins a sender's file with a receiver's. Name both, or leave it out."
            )
        with _at(path):
            table = open_table(path, encoding, bad, numbered, interval, sheet)
            notes += table.notes
            given = {"generated": generated, "received": received, "delay": delay}
            given |= {"source": source, "sequence": sequence}
            fixed = _Fixed(
                None if "request" in table.roles.values() else interval,
                parse_offset(delay, True, "delay")
                if columns.constant_delay(table.header, delay)
                else None,
            )
            try:
                roles = _roles(table, given, fixed)
            except ValueError as error:
                raise ValueError(f"{error}{table.elsewhere}") from None
            read = reading.read(table, roles, spelling, bad, notes)
            return _one_file(read, fixed, unit, offset, bad, notes)
    if delay is not None or sequence not in (None, False):
        raise ValueError(
            "two files give the delays and losses themselves. Leave delay and sequence out."
        )
    both: list[Columns] = []
    for file, role, heading in ((path, "generated", generated), (receiver, "received", received)):
        with _at(file):
            table = open_table(file, encoding, bad, numbered, sheet=sheet)
            roles = {role: columns.choose(table.header, role, heading, kinds=(role, "time"))}
            roles["id"] = columns.choose(table.header, "id", id)
            if (
                name := checks.first(name for name, index in roles.items() if index is None)
            ) is not None:
                raise ValueError(
                    f"its columns are {', '.join(table.header)}. Name one with {name}='NAME'."
                )
            if not both or "source" in both[0].readers:
                roles["source"] = columns.choose(
                    table.header, "source", source, list(roles.values())
                )
            labels = both[0].readers.get("source") if both else None
            both.append(reading.read(table, roles, spelling, bad, notes, labels))
            reading.drop_bad_rows(both[-1], bad, notes)
            _unwrap(both[-1], notes)
    return _two_files(both[0], both[1], unit, offset, notes)


def _roles(table: LogTable, given: dict[str, Any], fixed: _Fixed) -> dict[str, Any]:
    """The index of the column of each role, or None."""
    free = sum(given[role] is not None for role in columns.TIMES) < 2
    for role, heading in table.roles.items():
        if given[role] is None and (free or role not in columns.TIMES):
            given[role] = heading
    others = {role: given.pop(role) for role in ("source", "sequence")}
    split = columns.fractions(table.header, table.sample)
    taken = [
        columns.named(table.header, n) for n in others.values() if n is not None and n is not False
    ]
    taken += [fraction for fraction, _ in split.values()]
    seconds = {fraction: whole for whole, (fraction, _) in split.items()}
    found = _lone_time(table.header, given, fixed) or columns.time_columns(
        table.header, given, taken
    )
    roles: dict[str, Any] = {role: seconds.get(index, index) for role, index in found.items()}
    for role, name in others.items():
        roles[role] = columns.choose(table.header, role, name, list(roles.values()))
    if fixed.interval is not None and roles["sequence"] is None:
        raise ValueError(
            "interval needs a column that counts the updates. Name it with sequence='NAME'."
        )
    return roles


def _lone_time(header: list[str], given: dict[str, Any], fixed: _Fixed) -> dict[str, int]:
    """The one column of times that a log needs beside an interval or a constant delay."""
    if fixed.interval is not None:
        stamps = (columns.choose(header, role, given[role]) for role in columns.TIMES[:2])
        if fixed.delay is not None or any(index is not None for index in stamps):
            raise ValueError(
                "interval is for the output of ping, or for a table of only a sequence and a "
                "delay. Leave it out."
            )
        options = [("delay", "delay")]
    elif fixed.delay is not None:
        options = [("generated", "generated"), ("received", "received"), ("generated", "time")]
        options.sort(key=lambda pair: given[pair[0]] is None)
    else:
        return {}
    for role, kind in options:
        if (index := columns.choose(header, role, given[role], kinds=(kind,))) is not None:
            return {role: index}
    raise ValueError(f"its columns are {', '.join(header)}. Name one with {options[0][0]}='NAME'.")


def _at(path: Any) -> contextlib.AbstractContextManager[None]:
    return (
        checks.at(path)
        if isinstance(path, str) or hasattr(path, "__fspath__")
        else contextlib.nullcontext()
    )


def _scaled(read: Columns, unit: object, notes: list[str]) -> tuple[dict[str, Fraction], bool]:
    """Convert the times in place. Returns each one's origin, and whether they are in seconds."""
    times = {role: read.readers[role] for role in columns.TIMES if role in read.readers}
    scales = columns.units(times, unit, notes)
    for role, scale in (scales or {}).items():
        if scale != 1:
            read.values[role] = read.values[role] * scale.numerator / scale.denominator
    return {
        role: column.origin * (scales[role] if scales else 1) for role, column in times.items()
    }, bool(scales)


def _check_zones(read: Columns, delays: Host, offset: object, notes: list[str]) -> None:
    local = [
        r.heading for role, r in read.readers.items() if role in columns.TIMES and r.zoned is False
    ]
    if len(local) == 1 and "delay" not in read.readers:
        notes.append(f"{local[0]!r} names no zone, and is taken as UTC")
        if not offset and abs(np.nanmedian(delays)) > 840:
            raise ValueError(
                f"{local[0]!r} names no zone, and as UTC it gives delays of about "
                f"{np.nanmedian(delays):.0f} s. Add the zone to its dates, or pass "
                f"offset={-_ZONES_APART * round(np.nanmedian(delays) / _ZONES_APART)}, in seconds."
            )


def _unwrap(read: Columns, notes: list[str]) -> None:
    roles = [role for role in columns.TIMES[:2] if role in read.values]
    for period in {read.readers[role].period for role in roles}:
        stamps = [
            (read.values[role], read.readers[role].origin)
            for role in roles
            if read.readers[role].period == period
        ]
        if wraps := clocks.unwrap(stamps, _sources(read), period):
            clock = "a time without a day or a year" if period else "a clock of 32 bits"
            notes.append(f"{clock} wraps {wraps:,} times, which is undone")


def _sources(read: Columns) -> list[Any]:
    """An index of each source's rows."""
    codes = read.values.get("source")
    return groups(
        None if codes is None else codes.astype(np.int16),
        1 if codes is None else len(read.readers["source"].names),
    )


def _mend(read: Columns, shift: float, bad: BadRows, notes: list[str]) -> list[str]:
    """Report a few negative delays, and undo the steps of a clock. Returns the warnings."""
    values = read.values
    early = np.flatnonzero(
        (values["received"] + shift if shift else values["received"]) < values["generated"]
    )
    depth = values["generated"][early] - values["received"][early] - shift
    early = early[
        depth > 4 * np.spacing(np.maximum(np.abs(values["generated"][early]), abs(shift)))
    ]
    if 0 < len(early) <= max(bad.drop, _FEW_BAD * len(values["generated"])):
        remedy = (
            f"If the two clocks differ, pass offset of at least {rounded_up(depth.max() + shift)}."
        )
        bad.add(read.numbers[early], f" has a negative delay. {remedy}")
        reading.drop_bad_rows(read, bad, notes)
    cautions: list[str] = []
    if np.any(values["generated"][1:] < values["generated"][:-1]):
        numbers = read.numbers
        for rows in _sources(read):
            made = values["generated"][rows]
            came = values["received"][rows]
            sequence = values["sequence"][rows] if "sequence" in values else None
            mended, doubts = clocks.mend_steps(made, came, sequence, numbers[rows])
            if mended:
                values["generated"][rows] = made
                values["received"][rows] = came
            notes += mended
            cautions += doubts
    return cautions[:3]


def _one_file(
    read: Columns, fixed: _Fixed, unit: object, offset: object, bad: BadRows, notes: list[str]
) -> Log:
    reading.drop_bad_rows(read, bad, notes)
    _unwrap(read, notes)
    origins, timed = _scaled(read, unit, notes)
    values = read.values
    origin = origins.get("generated", origins.get("received", Fraction(0)))
    names = tuple(read.readers["source"].names) if "source" in values else (UNNAMED,)
    if fixed != _Fixed(None, None) and not timed:
        raise ValueError("its column of times has no unit, and the other time has. Pass unit.")
    if fixed.interval is not None:
        own = values["source"].astype(np.int16) if "source" in values else None
        values["generated"] = fixed.interval * matching.turns(
            values["sequence"], own, len(names), notes
        )
    if "delay" in values or fixed.delay is not None:
        delays = values.pop("delay") + float(origins["delay"]) if "delay" in values else fixed.delay
        if "generated" in values:
            values["received"] = values["generated"] + delays
        else:
            values["generated"] = values["received"] - delays
    else:
        values["received"] += float(origins["received"] - origin)
        _check_zones(
            read, values["received"][:10_000] - values["generated"][:10_000], offset, notes
        )
    unknown = np.isnan(values["generated"])  # lost updates of a log that has only the reception
    if unknown.all():
        raise ValueError("no update was received, so there is no age.")
    lost = None
    if unknown.any():
        lost = np.bincount(
            values["source"][unknown] if "source" in values else unknown[unknown] * 0,
            minlength=len(names),
        )
        read.keep(~unknown)
    checks.warn(_mend(read, parse_offset(offset, timed), bad, notes))
    codes = values["source"].astype(np.int16) if "source" in values else None
    skipped = None
    if "sequence" in values:
        skipped = matching.skipped(
            values["generated"], values.pop("sequence"), codes, len(names), notes
        )
    log = object.__new__(Log)
    log._assign(
        values["generated"],
        values["received"],
        origin,
        names,
        codes,
        timed,
        offset,
        tuple(notes),
        skipped,
        lost,
    )
    return log


def _two_files(sent: Columns, seen: Columns, unit: object, offset: object, notes: list[str]) -> Log:
    times = {"generated": sent, "received": seen}
    read = Columns(
        {r: f.readers[r] for r, f in times.items()}, {r: f.values[r] for r, f in times.items()}, []
    )
    origins, timed = _scaled(read, unit, notes)
    arrived = ~np.isnan(read.values["received"])
    made = read.values["generated"]
    shift = float(origins["received"] - origins["generated"])
    came = read.values["received"][arrived] + shift
    keys = ["id", "source"][: 1 + ("source" in seen.values)]
    rows = matching.joined(
        made,
        [sent.values[k] for k in keys],
        came + parse_offset(offset, timed),
        [seen.values[k][arrived] for k in keys],
    )
    if (rows < 0).all():
        raise ValueError(
            "no identifier of the receiver's file is in the sender's. Check id, and the files."
        )
    if (rows < 0).any():
        notes.append(
            f"{(rows < 0).sum():,} receptions match no update that was sent, and are left out"
        )
    came = came[rows >= 0]
    rows = rows[rows >= 0]
    _check_zones(read, came - made[rows], offset, notes)
    lost = np.setdiff1d(np.arange(len(made)), rows)
    rows = np.append(rows, lost)
    came = np.append(came, np.full(len(lost), np.nan))
    codes = sent.values["source"][rows].astype(np.int16) if "source" in sent.values else None
    names = (UNNAMED,) if codes is None else tuple(sent.readers["source"].names)[: codes.max() + 1]
    log = object.__new__(Log)
    log._assign(
        made[rows],
        came,
        origins["generated"],
        names,
        codes,
        timed,
        offset,
        tuple(dict.fromkeys(notes)),
    )
    return log
