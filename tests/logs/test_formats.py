"""Logs as real tools write them, with clocks and counters that misbehave."""

import datetime
import gzip
import io
import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter

import aoi_jax as aoi

pytestmark = pytest.mark.filterwarnings("ignore:the log (of .* )?(is too short|has a few)")
START = 1_750_000_000  # 2025-06-15 15:06:40 UTC
ROWS = [(0, 300), (1, 100), (2, 500), (4, 200), (5, 100)]  # the second of sending; the delay in ms
# The ramps start at the delay, and last until the next reception.
AGE = (0.8 * 0.7 + 1.4 * 0.8 + 1.7 * 1.35 + 0.9 * 0.65) / 4.8
SENT = [(START + second) * 10**9 for second, _ in ROWS]
SEEN = [sent + delay * 10**6 for sent, (_, delay) in zip(SENT, ROWS, strict=True)]
FRAME = pl.DataFrame({"sent": SENT, "received": SEEN})
DATES = FRAME.cast(pl.Datetime("ns"))


def lines(form, head=""):
    fields = ({"n": n, "ms": ms, "s": START + n, "next": n + 1, "sec": 40 + n} for n, ms in ROWS)
    return head + "".join(form.format(**row) + "\n" for row in fields)


def written(frame, method):
    getattr(frame, method)(file := io.BytesIO())
    return file.getvalue()


RECORDS = [{"up": {"sent": a, "tags": [1]}, "rx": b} for a, b in zip(SENT, SEEN, strict=True)]
TIMES, DELAYS = (
    " ".join(map(str, x)) for x in zip(*((n + d / 1e3, d / 1e3) for n, d in ROWS), strict=True)
)
FILES = {
    "json lines": ("\n\n".join(map(json.dumps, RECORDS)), {"generated": "up.sent"}),
    "json remarks": ("\n".join(["# a run", *map(json.dumps, RECORDS)]), {"generated": "up.sent"}),
    "json list": (json.dumps(RECORDS, indent=1), {"generated": "up.sent"}),
    "parquet": (written(FRAME, "write_parquet"), {}),
    "nested parquet": (written(pl.DataFrame(RECORDS), "write_parquet"), {"generated": "up.sent"}),
    "excel": (written(pl.DataFrame(ROWS, ["sent_s", "delay_ms"], orient="row"), "write_excel"), {}),
    "excel dates": (written(DATES, "write_excel"), {}),
    "no header": (lines("{s}, {s}.{ms}"), {"generated": 0, "received": 1}),
    "by number": (lines("x,{s},{s}.{ms}", "a,b,c\n"), {"generated": 1, "received": "2"}),
    "units row": (lines("{n},{ms}", "sent,delay\n[s],[ms]\n"), {}),
    "split": (lines("{s},0,{s},{ms}000000", "pub_sec,pub_nsec,recv.sec,recv.nanosec\n"), {}),
    "split in us": (lines("{n},0,{n},{ms}000", "tx_s,tx_us,rx_s,rx_us\n"), {}),
    "exponents": (lines("1.75000000{n}e9,{ms}e-3", "sent,delay_s\n"), {}),
    "date format": (
        lines("15.06.2025 15:06:{sec}.000;15.06.2025 15:06:{sec}.{ms}", "sent;received\n"),
        {"date_format": "%d.%m.%Y %H:%M:%S.%f"},
    ),
    "ping": (
        lines(
            "64 bytes from a (::1): icmp_seq={next} ttl=64 time={ms} ms", "PING a 56(84) bytes\n"
        ),
        {"interval": "1000 ms"},
    ),
    "ping -D": (lines("[{s}.{ms}] 64 bytes from ::1: icmp_seq={n} ttl=64 time={ms} ms"), {}),
    "windows ping": (
        lines("Reply from ::1: bytes=32 time={ms}ms TTL=9", "\nPinging a:\n").replace(
            "500ms TTL=9", "500ms TTL=9\nRequest timed out."
        ),
        {"interval": 1},
    ),
    "omnet records": (
        "run,type,module,name,attrname,attrvalue,vectime,vecvalue\n"
        f"r,vector,a,delay:vector,,,{TIMES},{DELAYS}\nr,vector,a,queueLength:vector,,,1 2,7 8\n",
        {},
    ),
    "omnet records, saved again": (
        'Results\n"Name";"Run";"Type";"Module";"VecTime";"VecValue"\n'
        f'"delay:vector";"r";"vector";"a";"{TIMES}";"{DELAYS}"\n',
        {},
    ),
    "omnet columns": (lines("{n}.{ms},0.{ms}", "net.sink endToEndDelay:vector (r),\n"), {}),
    "omnet records in ms, beside their variation": (
        "run,type,module,name,attrname,attrvalue,vectime,vecvalue\n"
        f"r,vector,a,packetDelay:vector,,,{TIMES},300 100 500 200 100\n"
        "r,attr,a,packetDelay:vector,unit,ms,,\n"
        f"r,vector,a,packetDelayVariation:vector,,,{TIMES},{DELAYS}\n",
        {},
    ),
    "one omnet vector": (lines("{n}.{ms},0.{ms}", "endToEndDelay:vector,\n"), {}),
    "one omnet vector in ms": (lines("{n},{ms};{ms}", "lifeTime [ms]\n"), {}),
    "one omnet vector, by numbers": (
        lines("{n}.{ms},0.{ms}", "net.sink rtt:vector (r),\n"),
        {"received": 0, "delay": 1},
    ),
    "pings as a sequence and a delay": (lines("{n},{ms}", "seq,latency_ms\n"), {"interval": "1 s"}),
    "stray quotes": (
        lines("{n},{ms},note{n}", "sent_s,delay_ms,remark\n")
        .replace("note1", '"a')
        .replace("note4", 'b"'),
        {},
    ),
    "a long line": (lines("{n},{ms},", "sent_s,delay_ms,x\n") + "5,900," + "7 " * 500_000, {}),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_age(name, saved):
    content, options = FILES[name]
    forms = [content]
    if isinstance(content, str):
        windows = content.replace("\n", "\r\n")
        forms += [
            windows.encode("utf-8-sig"),
            windows.encode("utf-16"),
            gzip.compress(content.encode()),
        ]
    for form in forms:
        seen = aoi.measure(aoi.load_log(saved(form), **options))
        assert seen.age.mean == pytest.approx([AGE], rel=1e-6)
        assert (seen.unit, seen.lost[0]) == ("s", "ping" in name)


@pytest.mark.parametrize(
    "frame",
    [
        DATES.lazy(),
        DATES.cast(pl.Time),
        DATES.to_arrow(),
        pa.table({"sent": [*SENT, SENT[-1] + 1], "received": [*SEEN, None]}),
        DATES.to_pandas()
        .set_index("sent")
        .tz_localize("UTC")
        .tz_convert("Asia/Tokyo")
        .assign(received=SEEN),
        pd.DataFrame({"sent": [*SENT, SENT[-1] + 1], "received": pd.array([*SEEN, None], "Int64")}),
        {"sent": [*SENT, SENT[-1] + 1], "received": np.ma.masked_equal([*SEEN, 7], 7)},
    ],
)
def test_frames(frame):
    assert aoi.measure(aoi.load_log(frame)).age.mean == pytest.approx([AGE], rel=1e-12)


def test_days_and_masks():
    days = [datetime.date(2025, 1, day) for day in range(1, 9)]
    log = aoi.load_log(pl.DataFrame({"sent": days[:-1], "received": days[1:]}))
    assert aoi.measure(log).age.mean == pytest.approx([1.5 * 86400])
    assert aoi.measure(aoi.Log([0, 1, 2], np.ma.masked_equal([1, 9, 3], 9))).lost[0] == 1


def steady(count=200):
    numbers = np.arange(count)
    return {"seq": numbers, "sent_us": numbers * 10**6, "recv_us": numbers * 10**6 + 40_000}


@pytest.mark.parametrize("first", [2**32 - 50_020_000, 2**32 - 50_500_000])
def test_a_clock_of_32_bits_wraps(first):
    table = {name: (first + column) % 2**32 for name, column in steady().items() if name != "seq"}
    seen = aoi.measure(aoi.load_log(table))
    assert seen.age.mean == pytest.approx([0.54])
    assert "wraps" in "".join(seen.notes)


@pytest.mark.parametrize(("cycle", "lost"), [(100, 2), (1000, 2), (256, 2), (800, 2)])
def test_a_counter_that_wraps_or_restarts_loses_nothing_more(cycle, lost):
    table = {name: np.delete(column, [7, 1500]) for name, column in steady(3000).items()}
    assert aoi.measure(aoi.load_log(table | {"seq": table["seq"] % cycle})).lost[0] == lost


def test_a_clock_that_steps_back():
    table = steady()
    for name in ("sent_us", "recv_us"):
        table[name][100:] -= 30_300_000
    seen = aoi.measure(aoi.load_log(table))
    assert (seen.age.mean[0], seen.lost[0]) == (pytest.approx(0.54), 0)
    with pytest.warns(aoi.AccuracyWarning, match="goes back .* row 101"):
        aoi.load_log(table, sequence=False)


@pytest.mark.parametrize("row", [0, 17])
@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ("0,{seen},a", "clock was not set"),
        ("soon,{seen},a", "not a time"),
        (",{seen},a", "no generation time"),
        ("{seen},{sent},a", "negative delay"),
        ("{sent},{seen},", "Name the update's source"),
        ("{sent},{seen},a,b", "more cells"),
    ],
)
def test_a_bad_row_is_named_or_dropped(row, cells, reason, saved):
    forms = ["{sent},{seen},a"] * 40
    forms.insert(row, cells)
    times = [START + i - (i > row) for i in range(41)]
    rows = (
        form.format(sent=f"{t}.00", seen=f"{t}.25") for form, t in zip(forms, times, strict=True)
    )
    path = saved("\n".join(["sent,received,device", *rows]))
    with pytest.raises(ValueError, match=f"row {row + 2}.*{reason}.*invalid='drop'"):
        aoi.load_log(path)
    seen = aoi.measure(aoi.load_log(path, invalid="drop"))
    assert (seen.age.mean[0], seen.fresh[0], seen.unit) == (pytest.approx(0.75), 40, "s")
    assert "invalid rows left out: 1 " in "".join(seen.notes)


@pytest.mark.parametrize("cell", ["", "n/a", "about 1"])
def test_a_bad_first_row_is_not_taken_for_a_header(cell, saved):
    with pytest.raises(ValueError, match="row 1, column 0"):
        aoi.load_log(saved(f"{cell},1.5\n2,2.5\n3,3.5\n"), generated=0, received=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "sent,received\n2025-01-01T00:00:00,2025-01-01T00:00:01\n2025-01-01T00:00:02,9999-01-01T00:00:00",
            "row 3.*1678",
        ),
        ('{"a":' * 100_000, "nests deeper"),
        ('{"sent": 1, "received": 2}\n{"sent": 2, "rec', "row 2 is not JSON"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (FILES["ping"][0], "interval="),
        ("x" * 3_000_000, "no header"),
    ],
    ids=range(7),
)
def test_what_is_refused(content, message, saved):
    with pytest.raises(ValueError, match=message):
        aoi.load_log(saved(content))


def test_a_missing_device_is_no_source():
    with pytest.raises(ValueError, match="row 2.*empty"):
        aoi.load_log(pd.DataFrame({"sent": [0, 1], "received": [1, 2], "device": ["a", np.nan]}))


def test_the_advised_offset_works():
    for early in np.random.default_rng(0).lognormal(0, 3, 20):
        table = {"sent": [0, 1, 2], "received": [-early, 1 - early, 2.5]}
        with pytest.raises(ValueError, match="at least") as refusal:
            aoi.load_log(table)
        assert (
            len(
                aoi.load_log(table, offset=re.search(r"least (\d+(\.\d+)?)", str(refusal.value))[1])
            )
            == 3
        )


def test_a_lost_update_with_a_time_and_no_delay(saved):
    path = saved(lines("{s}.{ms},{ms}", "time,rtt\n") + f"{START + 7},\n")
    seen = aoi.measure(aoi.load_log(path, received="time", delay="rtt", unit={"delay": "ms"}))
    assert (seen.age.mean[0], seen.lost[0]) == (pytest.approx(AGE), 1)


def test_pauses_and_penalties():
    sent = np.append(np.arange(500), 5000 + np.arange(500))
    log = aoi.Log(sent, sent + 0.25, unit="s")
    with pytest.warns(aoi.AccuracyWarning, match="few pauses.*max_gap"):
        aoi.measure(log)
    seen = aoi.measure(log, max_gap="2 s", penalty=lambda age: age**2 + (age > 0.7))
    assert (seen.age.mean[0], seen.window[0]) == (pytest.approx(0.75), 998)
    assert seen.penalty.mean == pytest.approx([(1.25**3 - 0.25**3) / 3 + 0.55], rel=1e-4)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_document_with_a_list_of_records_whose_payloads_are_text(saved, indent):
    records = [{"at": i + 0.25, "payload": json.dumps({"ts": i})} for i in range(500)]
    text = json.dumps({"config": {"hosts": [{}]}, "run": {"trips": records}}, indent=indent)
    log = aoi.load_log(saved(text), generated="payload.ts", received="at")
    assert aoi.measure(log).age.mean[0] == pytest.approx(0.75)


def test_a_periodic_sequence_may_wrap_and_overtake():
    numbers = np.arange(65_000, 66_000)
    numbers[[535, 536]] = numbers[[536, 535]]
    log = aoi.load_log(
        {"seq": numbers % 2**16, "rtt": np.full(1000, 5)}, delay="rtt", unit="ms", interval=0.2
    )
    assert log.generated == pytest.approx(0.2 * (numbers - 65_000))


def test_one_column_of_times_has_two_ways_on():
    frame = {"time_s": [0.0, 1, 2, 3], "event": ["sent", "received"] * 2, "id": [0, 0, 1, 1]}
    with pytest.raises(ValueError, match=r"delay='0 ms'.*load_log\(sent, received, id='id'\)"):
        aoi.load_log(frame)
    assert aoi.load_log(frame, delay="250 ms").received == pytest.approx([0.25, 1.25, 2.25, 3.25])
    sent, received = ({name: cells[i::2] for name, cells in frame.items()} for i in range(2))
    assert aoi.load_log(sent, received, id="id").received == pytest.approx([1, 3])


def test_any_sheet_of_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        pl.DataFrame({"about": ["a test"], "runs": [1]}).write_excel(book, "Notes")
        pl.DataFrame(ROWS, ["sent_s", "delay_ms"], orient="row").write_excel(book, "Run 1")
    with pytest.raises(ValueError, match="sheet='NAME': 'Notes', 'Run 1'"):
        aoi.load_log(tmp_path / "book.xlsx")
    for sheet in ("run 1", 1):
        log = aoi.load_log(tmp_path / "book.xlsx", sheet=sheet)
        assert aoi.measure(log).age.mean == pytest.approx([AGE])


@pytest.mark.parametrize(("zone", "offset"), [("+02:00", -7200), ("-05:30", 19800)])
def test_times_with_and_without_a_zone_name_the_offset(zone, offset):
    frame = {
        "sent": [f"2025-03-04T10:00:0{second}{zone}" for second in range(5)],
        "received": [f"2025-03-04T10:00:0{second}.25" for second in range(5)],
    }
    with pytest.raises(ValueError, match=f"offset={offset},"):
        aoi.load_log(frame)
    log = aoi.load_log(frame, offset=offset)
    assert log.received - log.generated == pytest.approx(0.25)


@pytest.mark.parametrize("names", [("Pump", "pump"), ("caf\u00e9", "cafe\u0301")])
def test_sources_that_look_alike_are_named(names):
    with pytest.warns(aoi.AccuracyWarning, match="differ only in letter case or Unicode form"):
        aoi.load_log({"sent": [0, 1, 2, 3], "delay": [1] * 4, "source": list(names) * 2})
