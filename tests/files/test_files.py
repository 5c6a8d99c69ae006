"""Line files, model files, samples and grids, as people save them."""

import csv
import io

import pytest

import aoi_jax as aoi
from reference import EXAMPLES, LINE, ROOT

STORED = ROOT / "tests/stored/format_1"
SENSOR = aoi.Line(
    10,
    [40, 25, 12.5],
    arrivals=aoi.Deterministic(),
    service=[aoi.Gamma(2), aoi.Exponential(), aoi.LogNormal(0.5)],
    discipline=["preempt", "fcfs", "replace"],
    loss=[0.2, 0, 0.01],
)
SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
}


def text_of(name):
    return (EXAMPLES / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("encode", SAVINGS.values(), ids=SAVINGS)
def test_encodings_and_letter_case_make_no_difference(saved, encode):
    assert aoi.load_line(saved(encode(text_of("sensor.toml").upper()))) == SENSOR
    model = aoi.shs.load(saved(encode(text_of("tandem.toml").upper())))
    assert str(model) == str(aoi.shs.load(EXAMPLES / "tandem.toml"))
    assert aoi.load_grid(saved(encode(text_of("grid.csv"))))[:2] == CLEAN[:2]


def test_stored_files_of_format_1_open():
    samples = aoi.Empirical([0.01, 0.02, 0.09])
    service = [aoi.Gamma(2), samples, aoi.LogNormal(0.5)]
    assert aoi.load_line(STORED / "line.toml") == SENSOR.replace(service=service)
    assert aoi.shs.solve(aoi.shs.load(STORED / "model.toml"), 2).age == pytest.approx(6, 1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("discipline ", "disipline ", "unknown key 'disipline'. Choose from: arrival_rate"),
        ('"fcfs"', '"sjf"', "discipline, node 2: .* Choose from: preempt, block, replace, fcfs"),
        ("gamma(2)", "weibull(2)", "service, node 1: .* Choose from: exponential"),
        ("gamma(2)", "gamma", "gamma needs its shape"),
        (",         0.01", "", "loss has 2 values for 3 nodes"),
        ("arrival_rate = 10.0", "", "arrival_rate is missing"),
        ("= 10.0", "= 10,5", "not valid TOML.*line 4"),
        ("= 10.0", "= 10.0\nformat = 2", "reads format 1"),
    ],
)
def test_errors_in_a_line_file(saved, old, new, message):
    with pytest.raises(ValueError, match=f"line.toml: .*{message}"):
        aoi.load_line(saved(text_of("sensor.toml").replace(old, new), "line.toml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"mu2",', '"2 * mu1",', "transition 4: unknown rate .* Choose from: lambda, mu1, mu2"),
        ('"mu2",', "\"__import__('os').getpid()\",", "transition 4: unknown rate"),
        ('to = "idle"', 'to = "empty"', "transition 4: unknown state"),
        ('["x2", 0, 0]', '["x2", 0]', "transition 4: reset has 2 values"),
        ("idle = [1, 0, 0]", "idle = [1, 0]", "states: idle has 2 values"),
        ("mu1 = 0.5", "mu1 = -1", "rates: mu1 is -1"),
    ],
)
def test_errors_in_a_model_file(saved, old, new, message):
    with pytest.raises(ValueError, match=f"model.toml: {message}"):
        aoi.shs.load(saved(text_of("tandem.toml").replace(old, new), "model.toml"))


def test_samples_with_a_heading_and_decimal_commas(saved):
    saved("Latency (ms)\r\n1,5\r\n\r\n2,25\r\n".encode("utf-16"), "Times.txt")
    line = aoi.load_line(saved('arrival_rate=1\nservice_rates=[1]\nservice="empirical(Times.txt)"'))
    assert line.service[0].samples.tolist() == [1.5, 2.25]


@pytest.mark.parametrize("failed", ["NaN", "inf", "n/a", "#DIV/0!", "#N/A", ">5", "about 0.5"])
@pytest.mark.parametrize("text", ["seconds\n{}\n1\n2", "1 # a comment\n{}\n2"])
def test_a_failed_sample_is_not_dropped(saved, text, failed):
    saved(text.format(failed), "times.txt")
    with pytest.raises(ValueError, match=f"times.txt: line 2: '{failed}' is not a number"):
        aoi.load_line(saved('arrival_rate=1\nservice_rates=[1]\nservice="empirical(times.txt)"'))


CLEAN = aoi.load_grid(EXAMPLES / "grid.csv")


def resaved(delimiter=",", cell=str, heading=str, above=(), between=()):
    header, *rows = csv.reader(io.StringIO(text_of("grid.csv")))
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter)
    writer.writerows([*above, [header[0], *map(heading, header[1:])]])
    for row in rows:
        writer.writerows([[row[0], *map(cell, row[1:])], *between])
    return buffer.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        resaved(";", lambda cell: cell.replace(".", ",")),
        resaved(",", lambda cell: cell.replace(".", ",")),
        resaved("\t"),
        resaved(cell=str.upper, heading=lambda name: name.replace("_", " ").title()),
        resaved(cell=" {} ".format, heading=" {} ".format),
        resaved(above=[["Sites, spring"], [""] * 7], between=[[], [""] * 7]),
        resaved(";", above=[["sep=", ""]]),
    ],
    ids=["semicolons", "quoted commas", "tabs", "case", "spaces", "title", "sep line"],
)
def test_a_grid_as_spreadsheets_save_it(saved, text):
    assert aoi.load_grid(saved(text))[:2] == CLEAN[:2]
    assert CLEAN.lines[0] == LINE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("arrival_rate;mu_1\n1;1,250", "row 2, column mu_1: '1,250' is ambiguous"),
        ("arrival_rate,mu_1\n1,1\n\n1,fast", "row 4, column mu_1: 'fast' is not a number"),
        ("arrival_rate,mu_1\n0,1", "row 2, column arrival_rate: the rate is 0"),
        ("arrival_rate,mu_1,mu_2,mu_3\n1,1,,1", "row 2, column mu_2: the cell is empty"),
        ("arrival_rate,mu_1\n1,0,5", "row 2, column 3: there are more cells"),
        ("arrival_rate,mu_1,Mu 1\n1,1,1", "'Mu 1' appears twice"),
        ("arrival_rate,mu_1,disipline\n1,1,fcfs", "looks like 'discipline'"),
        ("site,arrival_rate,mu_1\na,1,1\nb,2,1\nTotal,3,2", "row 4 looks like the total"),
        (b"site,arrival_rate,mu_1\nZ\xc3\xbcrich,1,1\nMalm\xf6,1,1", "line 3 is not utf-8"),
        ("arrival_rate,mu_1\n", "no rows"),
        ("", "no header row"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_errors_in_a_grid(saved, text, message):
    with pytest.raises(ValueError, match=f"grid.csv: .*{message}"):
        aoi.load_grid(saved(text, "grid.csv"))
