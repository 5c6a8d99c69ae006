"""Reading logs as they are really written, measuring them, and fitting a model."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
import coverage_study
import log_study
from aoi_jax.logs.formats import large_tables as tables
from aoi_jax.logs.formats import opening as log_formats
from random_systems import queue_log
from reference import MIXED, agrees, mm1_age

pytestmark = pytest.mark.filterwarnings("ignore:the log.* is too short for its error bars")

# In milliseconds. The third is stale, and the fifth is lost. The teeth are 1150, 1550 and 2200
# wide.
MADE, CAME = [0, 1000, 2000, 2500, 4000, 5000], [250, 1400, 3100, 2950, None, 5150]
AGE, PEAK = (1150 * 825 + 1550 * 1175 + 2200 * 1550) / 4900e3, 2.0
EPOCH = 1_650_000_000


def table(header, row, lost=True):
    pairs = [(i, a, b) for i, (a, b) in enumerate(zip(MADE, CAME, strict=True)) if lost or b]
    return "\n".join([header, *(row(*pair) for pair in pairs)]) + "\n"


def date(ms, zone="Z", hour=5):
    return f"2022-04-15T{hour:02}:20:{ms / 1000:06.3f}{zone}"


PLAIN = table("sent_ms,received_ms", lambda i, a, b: f"{a},{b or ''}")
SPELLINGS = {
    "plain": PLAIN,
    "utf-16": PLAIN.upper().encode("utf-16"),
    "windows": PLAIN.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "old mac": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "title": "Run 7, in the lab\n,\n" + PLAIN + "sent_ms,received_ms\n",
    "decimal commas": table(
        "Sent (s);Delay (ms)",
        lambda i, a, b: f"{a / 1000:.2f};{b - a if b else 'NA'}".replace(".", ","),
    ),
    "reception and delay": table(
        "rx time [us]\tlatency_ms", lambda i, a, b: f"{b * 1000}\t{b - a}" if b else "\t", False
    ),
    "aligned": table("  seq   tx (ms)   rx (ms)", lambda i, a, b: f"{i:5} {a:9} {b:9}", False),
    "nanoseconds": table(
        "%time,field.header.seq,field.header.stamp",
        lambda i, a, b: f"{EPOCH * 10**9 + b * 10**6 + 3},{i},{EPOCH * 10**9 + a * 10**6 + 3}",
        False,
    ),
    "nine decimals": table(
        "sendTime|recvTime",
        lambda i, a, b: "|".join(
            f"{EPOCH + t // 1000}.{t % 1000:03}000001" if t is not None else "-" for t in (a, b)
        ),
    ),
    "microsecond floats": table(
        "t_gen,t_recv",
        lambda i, a, b: (
            f"{EPOCH + a / 1000:.6f},{EPOCH + b / 1000:.6f}" if b else f"{EPOCH + a / 1000:.6f},NaN"
        ),
    ),
    "dates": table(
        "created_at,received_at", lambda i, a, b: f"{date(a)},{date(b, '+02:00', 7) if b else ''}"
    ),
    "local dates": table(
        "published,delivered",
        lambda i, a, b: f"{date(a, '')},{date(b, '') if b else 'null'}".replace("T", " "),
    ),
    "epoch and dates": table(
        '"sent", "received"', lambda i, a, b: f'"{EPOCH * 1000 + a}", "{date(b) if b else ""}"'
    ),
    "units in cells": table(
        "sent,delay", lambda i, a, b: f"{a / 1000} s,{f'{b - a} ms' if b else 'lost'}"
    ),
    "wrapped sequence": table(
        "seq,sent_ms,received_ms", lambda i, a, b: f"{(252 + i) % 256},{a},{b}", False
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(saved, name):
    seen = aoi.measure(aoi.load_log(saved(SPELLINGS[name])))
    assert_allclose([seen.age.mean[0], seen.peak_age.mean[0]], [AGE, PEAK], rtol=1e-12)
    assert (seen.stale[0], seen.lost[0], seen.unit) == (1, name != "reception and delay", "s")


def test_frames_arrays_and_standard_input(command):
    frame = pd.DataFrame(
        {
            "sent": pd.to_datetime(MADE, unit="ms", utc=True),
            "received": pd.to_datetime(CAME, unit="ms", utc=True),
        }
    )
    whole = [
        [None if t is None else EPOCH * 10**9 + t * 10**6 + 1 for t in times]
        for times in (MADE, CAME)
    ]
    for log in (
        aoi.load_log(frame[::-1]),
        aoi.Log(MADE, np.array(CAME, float), unit="ms"),
        aoi.Log(*whole, unit="ns"),
    ):
        assert_allclose(aoi.measure(log).age.mean, AGE, rtol=1e-12)
    found = json.loads(command("measure", "-", "--json", input=PLAIN).stdout)
    assert (found["age"]["mean"], found["lost"]) == ([pytest.approx(AGE)], [1])


def test_a_file_is_read_in_parts(saved, monkeypatch):
    monkeypatch.setattr(tables, "_PART", 16)
    text = table("note,sent_ms,received_ms", lambda i, a, b: f'"two\nlines",{a},{b or ""}')
    assert_allclose(aoi.measure(aoi.load_log(saved(PLAIN))).age.mean, AGE)
    assert_allclose(aoi.measure(aoi.load_log(saved(text))).age.mean, AGE)
    with pytest.raises(ValueError, match="row 9, column received_ms: 'soon' is not a time"):
        aoi.load_log(saved(PLAIN + "\n6000,soon\n"))


def test_without_a_unit_the_numbers_are_the_files_own(saved):
    seen = aoi.measure(aoi.load_log(saved(PLAIN.replace("_ms", "") + "1000,1500\n")))
    assert (seen.age.mean[0], seen.unit, seen.stale[0], seen.duplicates[0]) == (
        pytest.approx(AGE * 1000),
        None,
        2,
        1,
    )
    assert "own numbers" in str(seen)


def test_two_files_with_an_identifier_that_wraps(saved):
    made = np.arange(1000) * 10
    came = made + 3 + made % 7
    sent = saved(
        "Time,Identification\n"
        + "".join(f"{t},{i % 16:#06x} ({i % 16})\n" for i, t in enumerate(made)),
        "sent.csv",
    )
    seen = saved(
        "Time,id\n" + "".join(f"{t},{i % 16}\n" for i, t in enumerate(came) if i % 50 != 9),
        "seen.csv",
    )
    joined, direct = (
        aoi.measure(aoi.load_log(sent, seen)),
        aoi.measure(aoi.Log(made, np.where(made % 500 == 90, np.nan, came))),
    )
    assert (joined.age.mean, joined.lost) == (direct.age.mean, 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            PLAIN.replace("sent_ms,received_ms", "time,delay"),
            "'time', 'delay'. Name them with generated=",
        ),
        (PLAIN.replace("sent_ms,received_ms", "arrival,departure"), "in doubt"),
        (PLAIN.replace("received_ms", "delay"), "'delay' has no unit"),
        (PLAIN.replace("1000,", ","), "row 3, column sent_ms: the cell is empty"),
        (PLAIN.replace("1400", "1400,5"), "row 3 has more cells"),
        (
            PLAIN.replace("1400", "900"),
            "delays are negative, down to -0.1 s.*clocks differ.*offset",
        ),
        ("sent;received\n1,250;2,250\n", "ambiguous"),
        ("1,2\n3,4\n", "no header"),
        (table("sent,received", lambda i, a, b: f"{EPOCH + a},{date(a, '', 7)}"), "names no zone"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:30], "damaged gzip"),
    ],
)
def test_what_is_in_doubt_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        aoi.load_log(saved(text))


def test_an_offset_and_the_size_limit(saved, monkeypatch):
    skewed = saved(table("sent_ms,received_ms", lambda i, a, b: f"{a},{b - 300}", False))
    assert_allclose(
        [aoi.measure(aoi.load_log(skewed, offset=o)).age.mean[0] for o in (0.3, "300 ms")], AGE
    )
    monkeypatch.setattr(log_formats, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="past the limit"):
        aoi.load_log(skewed)


def test_a_simulated_path_gives_the_age_that_replay_gives():
    rng = np.random.default_rng(0)
    path = aoi.replay(MIXED, rng.exponential(1, 500), rng.exponential([1, 2, 4], (500, 3)))
    came = path.departures[:, -1]
    seen, ends = (
        aoi.measure(aoi.Log(path.arrivals, came), thresholds=[9], quantiles=[0.8]),
        came[came < np.inf][[0, -1]],
    )
    assert_allclose(
        seen.age.mean, np.diff(path.running_average(ends)[:, -1] * ends) / np.diff(ends), rtol=1e-12
    )
    ages = path.age(np.linspace(*ends, 400_001))[:, -1]
    sampled = [ages.var(), np.mean(ages > 9), np.quantile(ages, 0.8)]
    assert_allclose(
        [seen.age_variance.mean[0], seen.violation.mean[0, 0], seen.quantile.mean[0, 0]],
        sampled,
        rtol=1e-3,
    )


@pytest.mark.study
def test_intervals_cover_the_truth_and_a_drift_warns():
    tally = coverage_study.Tally()
    coverage_study.logs(200, tally, np.random.default_rng(0))
    assert 0.92 <= np.mean(tally.hits["age"]) <= 0.98
    log = queue_log(np.random.default_rng(1), 0.5, 20_000)
    with pytest.warns(aoi.AccuracyWarning, match="drifts"):
        aoi.measure(aoi.Log(log.generated, log.received * (1 + 3e-5)))


@pytest.mark.study
def test_an_ordinary_log_is_quiet_and_its_interval_holds():
    quiet, held = log_study.intervals("M/M/1 at load 0.5", logs=200)
    assert quiet >= 180
    assert held >= 0.9 * quiet


@pytest.mark.study
@pytest.mark.parametrize("name", list(log_study.FAMILIES)[1:5])
def test_a_log_that_few_episodes_decide_warns(name):
    quiet, _ = log_study.intervals(name, logs=200)
    assert quiet <= 10


@pytest.mark.study
def test_fit_tells_a_queue_from_a_pure_delay():
    rng = np.random.default_rng(0)
    queue = aoi.fit(queue_log(rng, 0.5, 200_000))
    assert (queue.models, queue.network.places) == (("fcfs",), ("source", "monitor"))
    assert_allclose(queue.age.mean, mm1_age(0.5), rtol=0.01)
    halved = queue.network.replace(arrival_rates=queue.network.arrival_rates / 2)
    assert_allclose(
        aoi.simulate(halved, paths=256, updates=4000).age.mean[1], mm1_age(0.25), rtol=0.01
    )
    made = np.cumsum(rng.exponential(0.4, 200_000))
    delay = aoi.fit(
        aoi.Log(
            made, np.where(rng.random(200_000) < 0.2, np.nan, made + rng.exponential(1, 200_000))
        )
    )
    assert (delay.models, delay.network.links[0].loss) == (
        ("delay",),
        pytest.approx(0.2, abs=0.005),
    )
    agrees(delay.age, 1.097264, within=0.002, allowance=0.01)


@pytest.mark.study
def test_fit_warns_where_delays_are_correlated():
    made = np.arange(40_000.0)
    delays = np.repeat(np.random.default_rng(0).exponential(3, 1000), 40)
    with pytest.warns(aoi.AccuracyWarning, match="correlated"):
        aoi.fit(aoi.Log(made, made + delays))


@pytest.mark.study
def test_a_name_stays_text_and_no_file_is_overwritten(command, saved, tmp_path):
    rows = (f"{name},{i},{i + 0.25 + i % 3 / 8}\n" for i in range(300) for name in ("=1+1", "$x_$"))
    log, output = saved("device,sent,received\n" + "".join(rows)), tmp_path / "net.toml"
    assert "=1+1" in command("measure", log, "--plot", tmp_path / "log.png").stdout
    command("fit", log, "--output", output)
    assert aoi.load_network(output).source_names == ("=1+1", "$x_$")
    assert (
        "exists. Choose another name, or pass --overwrite"
        in command("fit", log, "--output", output, status=2).stderr
    )
    assert aoi.measure(aoi.load_log(log)).to_pandas().source.tolist() == ["=1+1", "$x_$"]


def test_a_totals_row_is_refused_and_a_row_of_spaces_is_skipped(saved):
    with pytest.raises(ValueError, match="the last row looks like the total"):
        aoi.load_log(saved("note,sent,received\na,1,2\nb,3,5\nTotal,4,7\n"))
    assert len(aoi.load_log(saved("source,sent,received\ntotal,1,2\ntotal,3,5\n"))) == 2
    row = "2024-03-15 10:00:0{},2024-03-15 10:00:0{}\n".format
    assert len(aoi.load_log(saved(f"sent,received\n{row(1, 2)}   \n{row(3, 5)}"))) == 2


@pytest.mark.study
def test_fit_finds_a_shared_queue():
    rng = np.random.default_rng(0)
    made = np.cumsum(rng.exponential(2, 20_000))
    log = aoi.Log(
        made, log_study.queued(made, rng.exponential(1, len(made))), rng.integers(4, size=len(made))
    )
    found = aoi.fit(log)
    assert (len(found.network.links), set(found.models)) == (1, {"fcfs"})
    assert found.quantile_99.mean == pytest.approx(found.measured_quantile_99, rel=0.15)


def test_fit_returns_an_overloaded_queue():
    made = np.arange(300) / 10
    services = np.random.default_rng(0).uniform(0.9, 1.1, 300)
    with pytest.warns(aoi.AccuracyWarning, match="overloaded|drifts"):
        found = aoi.fit(aoi.Log(made, log_study.queued(made, services)))
    assert (found.models, found.network.rates) == (("fcfs",), pytest.approx([10, 1], rel=0.02))


@pytest.mark.study
@pytest.mark.parametrize("seed", range(10))
def test_a_fit_predicts_and_warns_only_of_what_it_cannot_model(seed):
    kind, miss, warned = log_study.prediction(seed)
    assert miss <= 0.1
    assert not warned or kind in ("bursts", "stalls")
