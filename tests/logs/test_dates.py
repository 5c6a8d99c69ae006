"""What Python's strptime reads, a log's dates are read alike."""

import datetime
import io

import numpy as np
import pytest

import aoi_jax as aoi

START = datetime.datetime(2025, 12, 31, 23, 59, 30)
DAYS = ["%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y", "%a %d %B %y", "%Y%m%d", "%Y_%j", "%b %d", "%m-%d", ""]
TIMES = ["%H:%M:%S", "%H-%M-%S", "%H%M%S", "%I:%M:%S %p"]
SECONDS = np.arange(60) + np.random.default_rng(0).integers(0, 500, 60) / 1000


def text_of(write):
    moments = (START + datetime.timedelta(seconds=second) for second in SECONDS.tolist())
    rows = (f"{write(one)};{write(one + datetime.timedelta(seconds=0.25))}\n" for one in moments)
    return io.StringIO("sent;received\n" + "".join(rows))


def check(log):
    np.testing.assert_allclose(log.generated - log.generated[0], SECONDS - SECONDS[0], atol=1e-6)
    np.testing.assert_allclose(log.received - log.generated, 0.25, atol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_random_formats_across_the_new_year(seed):
    rng = np.random.default_rng(seed)
    time = str(rng.choice(TIMES)).replace("%S", f"%S{rng.choice(list('.:,_'))}%f")
    day = DAYS[seed % len(DAYS)]
    form = f"{day}{rng.choice(list(' _T'))}{time}" if day else time.replace("%H%M", "%H:%M:")
    check(aoi.load_log(text_of(lambda moment: moment.strftime(form)), date_format=form))


@pytest.mark.parametrize(
    ("written", "stated"),
    [
        ("%H:%M:%S:%f", "%H:%M:%S:%f"),
        ("%H:%M:%S.%f", "%T.%f"),
        ("%H:%M:%S.%f", None),
        ("%Y%m%d%H%M%S.%f", None),
    ],
)
def test_milliseconds(written, stated):
    check(aoi.load_log(text_of(lambda moment: moment.strftime(written)[:-3]), date_format=stated))


def test_a_zones_name_is_applied_or_refused():
    def write(moment):
        summer = moment.year > START.year
        shown = moment + datetime.timedelta(hours=summer)
        return shown.strftime("%d.%m.%Y %H:%M:%S.%f ") + ("CEST" if summer else "CET")

    form = "%d.%m.%Y %H:%M:%S.%f %Z"
    check(aoi.load_log(text_of(write), date_format=form))
    with pytest.raises(ValueError, match="must stand for one offset"):
        aoi.load_log(text_of(lambda one: write(one).replace("CET", "CST")), date_format=form)


def test_a_clock_of_32_bits_in_milliseconds_wraps():
    sent = 2**32 - 10_010 + 200 * np.arange(500)
    log = aoi.load_log({"sent_ms": sent % 2**32, "received_ms": (sent + 30) % 2**32})
    assert aoi.measure(log).age.mean[0] == pytest.approx(0.13)
