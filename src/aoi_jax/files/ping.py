"""The output of ping, in any language or dialect, for a log and for a file of samples alike.

A reply is a line with one round trip in it. Where replies are numbered, a missing number is a lost
request. Where they are not, any other line between the header and the summary is one.
"""

import dataclasses
import re
from typing import NamedTuple

from aoi_jax import checks

_CYCLE = 2**16  # of the sequence numbers
_MS = r"(?:ms(?:ec)?|\u043c\u0441(?:ек)?|毫秒)(?![a-z])"
_ROUND_TRIP = re.compile(rf"([=<]|\], \d+ bytes,)\s*(\d+(?:[.,]\d*)?)\s*{_MS}", re.IGNORECASE)
_NAMED_TRIP = re.compile(r"(?i)(?:time|zeit|temps|tiempo|tempo|durata|tijd)\s*[=<]\s*[\d.,]+\s*ms")
_ADDRESS = re.compile(r"(?:\d{1,3}\.){3}\d{1,3}|[\da-f]*::[\da-f]*|(?:[\da-f]{1,4}:){7}|bytes from")
_NUMBER = re.compile(r"\b(?:icmp_)?[rs]eq[= ](\d+)")
_FPING = re.compile(r"(\S+) +: \[(\d+)\],")
_EPOCH = re.compile(r"\[?(\d{9,10}(?:\.\d+)?)\]?[ :]+")  # as ping -D puts it before a line
_CLOCK_TIME = re.compile(  # as ts, date or a script puts it there
    r"[\[(]?(?:[^\W\d]{2,3}\.?,? +){0,2}[\d/.\- ]*?T?\d{1,2}:\d\d:\d\d(?:[.,]\d+)?"
    r"(?: ?(?:[AP]M|Z|UTC|[A-Z]{2,3}T)\b|[+-]\d\d:?\d\d)?(?: \d{4}\b)?[\])]?\s*[-:|]?\s*"
)
_HEADER = re.compile(r"PING6?[ (]|Pinging ")
_SIZE = re.compile(r"(?<![\w.:%-])\d{1,5}(?![\w.:%-])", re.ASCII)  # in a header of Windows
_COUNTS = (  # of the requests, and on Unix of the replies
    re.compile(r"(\d{1,9}) [^,\d]+, (\d+) [^,]+,.*%"),
    re.compile(r".*xmt/rcv/%loss = (\d{1,9})/(\d+)"),
    re.compile(r"[^=]+= ?(\d{1,9})()[,，、][^=]+= ?\d+[,，、][^=]+= ?\d+"),
)
_NO_REQUEST = re.compile(r"#|(?:\^C|Control-C|STRG-C|Ctrl\+C)?$", re.IGNORECASE)
_MOST_REQUESTS = 10_000_000  # of one run: those without a reply get a row each


class Request(NamedTuple):
    """One request, with its reply if it had one. A duplicate reply has a row of its own."""

    number: int  # runs follow one another
    round_trip: float | None  # ms
    stamp: str | None = None  # of the reply, in seconds since 1970
    is_duplicate: bool = False


class Pings(NamedTuple):
    """All that a file holds."""

    requests: list[Request]
    runs: int
    notes: list[str]  # what had to be assumed


@dataclasses.dataclass
class _Run:
    """The lines of one call of ping so far."""

    has_header: bool = False
    counts_from: int = 1
    ended: bool = False
    sent: int | None = None  # as its summary has it; likewise the next
    received: int | None = None
    replies: list[Request] = dataclasses.field(default_factory=list)
    lines: dict[int, str] = dataclasses.field(default_factory=dict)  # the first of each number
    failures: set[int] = dataclasses.field(default_factory=set)  # the numbers that other lines name
    unnumbered: int = 0  # lines so far, for a ping that numbers nothing
    is_numbered: bool = False

    def unwrapped(self, number: int) -> int:
        """The number nearest to the last reply's that is the same within a cycle."""
        last = self.replies[-1].number if self.replies else number
        return last + (number - last + _CYCLE // 2) % _CYCLE - _CYCLE // 2

    def requests(self) -> range:
        """The numbers of all its requests."""
        if not self.is_numbered:
            return range(self.unnumbered)
        seen = self.lines.keys() | self.failures
        if self.sent is None or not self.is_whole:
            return range(min(seen), max(seen) + 1)
        first = min(self.counts_from, *seen)
        return range(first, max(first + self.sent, max(seen) + 1))

    @property
    def is_whole(self) -> bool:
        """Whether it has the lines that its summary counts."""
        if self.is_numbered:
            return self.received in (None, len(self.lines))
        return self.sent in (None, self.unnumbered)


def is_ping(text: str) -> bool:
    """Whether a text has ping's header, or a round trip beside an address."""
    return any(
        _HEADER.match(line)
        or (_ROUND_TRIP.search(line) and (_ADDRESS.search(line) or _FPING.match(line)))
        for line, _ in map(_without_time, text.splitlines())
        if not line.startswith("#")
    )


def has_round_trips(text: str) -> bool:
    """The same, or whether it has what is left of replies when only ``time=`` is kept."""
    return bool(_ROUND_TRIP.search(text) and (_NAMED_TRIP.search(text) or is_ping(text)))


def read(text: str) -> Pings:
    """Every request. Several runs are put back to back."""
    hosts = dict.fromkeys(found[0] for found in _FPING.findall(text))
    if len(hosts) > 1:
        raise ValueError(
            f"it is the output of fping for several hosts. Keep the lines of one, as with grep "
            f"{next(iter(hosts))}."
        )
    runs = [run for run in _runs(text) if run.replies or run.sent or run.unnumbered]
    if not any(run.replies for run in runs):
        raise ValueError("it is the output of ping, but holds no reply.")
    requests: list[Request] = []
    notes = []
    start = None
    for run in runs:
        numbers = run.requests() if run.replies else range(run.sent or run.unnumbered)
        checks.count("the number of requests in one run of ping", len(numbers), 0, _MOST_REQUESTS)
        start = numbers.start if start is None else start
        lost = (Request(number, None) for number in numbers if number not in run.lines)
        shift = start - numbers.start
        requests += [one._replace(number=one.number + shift) for one in (*run.replies, *lost)]
        start += len(numbers)
        if run.replies and not run.is_whole:
            notes.append(
                f"the summary of ping counts {run.sent:,} requests, but the lines show "
                f"{len(numbers):,} with {len(run.lines):,} replies, and they are followed"
            )
    if bounds := len(re.findall(rf"<\s*[\d.,]+\s*{_MS}", text, re.IGNORECASE)):
        notes.append(f"{bounds} replies give only an upper bound, and count as half of it")
    return Pings(requests, len(runs), notes)


def _runs(text: str) -> list[_Run]:
    runs = [_Run()]
    for line, stamp in map(_without_time, text.splitlines()):
        run = runs[-1]
        trips = _ROUND_TRIP.findall(line)
        named = _FPING.match(line) or _NUMBER.search(line)
        number = int(named.groups()[-1]) if named else None
        ends_in_colon = line.endswith((":", "："))
        if _NO_REQUEST.match(line):
            continue
        if _HEADER.match(line) or (ends_in_colon and _SIZE.search(line)):
            # Only Linux counts from 1. The others put a colon after the address.
            runs.append(_Run(True, counts_from=int(not re.search(r"\): |^PING6\(", line))))
        elif len(trips) == 1:
            is_repeat = number is not None and run.lines.get(run.unwrapped(number), line) != line
            if run.ended or (is_repeat and "dup" not in line.lower()):
                runs.append(_Run(counts_from=int(not _FPING.match(line))))
            sign, time = trips[0]
            _add_reply(runs[-1], line, number, sign, time, stamp)
        elif counts := checks.first(filter(None, (form.match(line) for form in _COUNTS))):
            run.sent = int(counts[1])
            run.received = int(counts[2]) if counts[2] else None
            run.ended = True
        elif ends_in_colon or line.startswith("---") or trips:
            run.ended = bool(run.has_header or run.replies)
        elif number is not None:
            run.failures.add(run.unwrapped(number))
        elif (run.has_header or run.replies) and not run.ended:
            run.unnumbered += 1
    return runs


def _add_reply(
    run: _Run, line: str, number: int | None, sign: str, time: str, stamp: str | None
) -> None:
    run.is_numbered = number is not None
    number = run.unnumbered if number is None else run.unwrapped(number)
    run.unnumbered += 1
    # Windows rounds a quick reply up, as time<1ms. Half the bound errs least.
    trip = float(time.replace(",", ".")) / (2 if sign == "<" else 1)
    run.replies.append(Request(number, trip, stamp, number in run.lines))
    run.lines.setdefault(number, line)


def _without_time(line: str) -> tuple[str, str | None]:
    """A line without any time in front of it; and that time, if it counts seconds since 1970."""
    line = line.strip()
    if epoch := _EPOCH.match(line + " "):
        return line[epoch.end() :], epoch[1]
    clock = _CLOCK_TIME.match(line[:64])
    return line[clock.end() if clock else 0 :], None
