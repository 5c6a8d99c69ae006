"""One reader of ping serves logs and samples. Each dialect shows the same eight requests."""

import re

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax.files.samples import read_samples
from log_study import mean_age

TRIPS = [None, 120, 40, None, None, 300, 80, None]  # ms
SEEN = np.array([(number, trip / 1000) for number, trip in enumerate(TRIPS) if trip])
AGE = mean_age(SEEN[:, 0], SEEN.sum(1))
pytestmark = pytest.mark.filterwarnings("ignore:the log.* is too short for its error bars")


def output(header, reply, failure, summary):
    lines = [
        (reply if trip else failure).format(zero=number, one=number + 1, ms=trip)
        for number, trip in enumerate(TRIPS)
    ]
    return "\n".join([header, *filter(None, lines), "", summary, ""])


UNIX = "--- h ping statistics ---\n8 packets transmitted, 4 received, 50% packet loss, time 7003ms\nrtt min/avg/max/mdev = 40.0/135.0/300.0/99.3 ms"  # noqa: E501
DIALECTS = {
    "linux": output(
        "PING h (192.0.2.1) 56(84) bytes of data.",
        "64 bytes from 192.0.2.1: icmp_seq={one} ttl=57 time={ms} ms",
        "From 192.0.2.9 icmp_seq={one} Destination Host Unreachable",
        UNIX,
    ),
    "linux with IPv6": output(
        "PING ::1(::1) 56 data bytes",
        "64 bytes from ::1: icmp_seq={one} ttl=64 time={ms} ms",
        "",
        UNIX,
    ),
    "macOS": output(
        "PING h (192.0.2.1): 56 data bytes",
        "64 bytes from 192.0.2.1: icmp_seq={zero} ttl=57 time={ms}.000 ms",
        "Request timeout for icmp_seq {zero}",
        UNIX,
    ),
    "BusyBox": output(
        "PING h (192.0.2.1): 56 data bytes",
        "64 bytes from 192.0.2.1: seq={zero} ttl=57 time={ms} ms",
        "",
        UNIX,
    ),
    "fping": output(
        "",
        "h : [{zero}], 64 bytes, {ms} ms (120 avg, 50% loss)",
        "h : [{zero}], timed out (120 avg, 50% loss)",
        "h : xmt/rcv/%loss = 8/4/50%, min/avg/max = 40/135/300",
    ),
    "Windows": output(
        "C:\\> ping h\n\nPinging 192.0.2.1 with 32 bytes of data:",
        "Reply from 192.0.2.1: bytes=32 time={ms}ms TTL=57",
        "PING: transmit failed. General failure.",
        "Ping statistics for 192.0.2.1:\n    Packets: Sent = 8, Received = 4, Lost = 4 (50%),\n"
        "Approximate round trip times in milli-seconds:\n"
        "    Minimum = 40ms, Maximum = 300ms, Average = 135ms\nControl-C\n^C\nC:\\>",
    ),
    "German": output(
        "Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:",
        "Antwort von 192.0.2.1: Bytes=32 Zeit={ms}ms TTL=57",
        "Zeitüberschreitung der Anforderung.",
        "Ping-Statistik für 192.0.2.1:\n    Pakete: Gesendet = 8, Empfangen = 4, Verloren = 4\n"
        "    (50% Verlust),\nCa. Zeitangaben in Millisek.:",
    ),
    "French, cut short": output(
        "Envoi d’une requête 'Ping'  192.0.2.1 avec 32 octets de données :",
        "Réponse de 192.0.2.1 : octets=32 temps={ms},0 ms TTL=57",
        "Délai d’attente de la demande dépassé.",
        "",
    ),
    "Russian": output(
        "Обмен пакетами с 192.0.2.1 по с 32 байтами данных:",
        "Ответ от 192.0.2.1: число байт=32 время={ms}мс TTL=57",
        "Превышен интервал ожидания для запроса.",
        "Статистика Ping для 192.0.2.1:",
    ),
    "Chinese": output(
        "正在 Ping 192.0.2.1 具有 32 字节的数据:",
        "来自 192.0.2.1 的回复: 字节=32 时间={ms}ms TTL=57",
        "请求超时。",
        "192.0.2.1 的 Ping 统计信息:\n    数据包: 已发送 = 8，已接收 = 4，丢失 = 4 (50% 丢失)，",
    ),
}
TIMES = [
    "",
    "2026-03-01 12:00:07 ",
    "Mar 01 12:00:07 ",
    "Sun Mar  1 12:00:07 CET 2026: ",
    "3/1/2026 1:00:07 PM - ",
]


def measured(saved, text, **options):
    return aoi.measure(aoi.load_log(saved(text), **{"interval": 1} | options))


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("name", DIALECTS)
def test_a_log_and_its_samples_agree_in_every_dialect(name, time, saved):
    text = re.sub("(?m)^", time, DIALECTS[name])
    seen = measured(saved, text)
    assert (seen.age.mean[0], seen.lost[0]) == (pytest.approx(AGE), 4)
    assert not any("summary" in note for note in seen.notes)
    with pytest.warns(UserWarning, match="4 of 8 replies were lost"):
        assert read_samples(saved(text)).samples.tolist() == SEEN[:, 1].tolist()


@pytest.mark.parametrize("name", DIALECTS)
def test_two_runs_follow_one_another(name, saved):
    made = np.append(SEEN[:, 0], SEEN[:, 0] + len(TRIPS))
    seen = measured(saved, DIALECTS[name] * 2)
    assert seen.age.mean[0] == pytest.approx(mean_age(made, made + np.tile(SEEN[:, 1], 2)))
    assert any("2 runs of ping" in note for note in seen.notes)


def test_a_count_that_the_summary_contradicts_is_noted(saved):
    seen = measured(saved, DIALECTS["Windows"].replace("Sent = 8", "Sent = 80"))
    assert any("counts 80 requests, but the lines show 8" in note for note in seen.notes)


def test_numbers_that_wrap_and_the_stamps_of_ping(saved):
    line = "[{:.3f}] 64 bytes from ::1: icmp_seq={} ttl=64 time=250 ms\n"
    text = "".join(line.format(1.7e9 + n + 0.25, n % 2**16) for n in range(65_530, 65_540))
    for interval in (None, 1):
        seen = measured(saved, text, interval=interval)
        assert (seen.age.mean[0], seen.lost[0]) == (pytest.approx(0.75), 0)


def test_fping_of_several_hosts_is_refused(saved):
    with pytest.raises(ValueError, match="several hosts.*grep h"):
        measured(saved, DIALECTS["fping"] + "other : [0], 64 bytes, 1 ms (1 avg, 0% loss)\n")
