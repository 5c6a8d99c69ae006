"""Files of measured times, and network files."""

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax.files.samples import read_samples
from reference import EXAMPLES

LINUX = """PING host (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=11.0 ms
64 bytes from 192.0.2.1: icmp_seq=3 ttl=57 time=12.5 ms
64 bytes from 192.0.2.1: icmp_seq=3 ttl=57 time=99 ms (DUP!)

3 packets transmitted, 2 received, +1 duplicates, 33% packet loss, time 2003ms
rtt min/avg/max/mdev = 11.0/11.7/12.5/0.7 ms
"""
MAC = """64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=11.000 ms
Request timeout for icmp_seq 1
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=12.500 ms
"""
WINDOWS = """Pinging 192.0.2.1 with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time=11ms TTL=57
Request timed out.
Reply from 192.0.2.1: bytes=32 time<25ms TTL=57
    Packets: Sent = 3, Received = 2, Lost = 1 (33% loss),
    Minimum = 11ms, Maximum = 25ms, Average = 18ms
""".encode("utf-16")


@pytest.fixture
def samples(saved):
    def read(text, option=""):
        saved(text, "times.txt")
        file = saved(f'arrival_rate=1\nservice_rates=[1]\nservice="empirical(times.txt{option})"')
        return aoi.load_line(file).service[0].samples.tolist()

    return read


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("1,5\n2,25\n0,75", "", [1.5, 2.25, 0.75]),
        ("1\n2\n3\n6", "", [1, 2, 3, 6]),
        ("11 ms\n0.012 s\n13000µs", "", [0.011, 0.012, 0.013]),
        ("Run 1\nhost;RTT;size\na;1,5;64\nb;2,25;64", ", column=rtt", [1.5, 2.25]),
        ("seq,rtt (ms)\n1,11\n2,12.5", ", column=rtt", [0.011, 0.0125]),
        ("49,183894\n50,1200\n51,99000", ", column=2", [183894, 1200, 99000]),
    ],
)
def test_samples_that_load(samples, text, option, expected):
    assert samples(text, option) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("text", [LINUX, MAC, WINDOWS], ids=["Linux", "macOS", "Windows"])
def test_the_output_of_ping(samples, text):
    with pytest.warns(UserWarning, match="1 of 3 replies were lost"):
        assert samples(text) == [0.011, 0.0125]


@pytest.mark.parametrize(
    ("text", "option", "message"),
    [
        (
            "49,183894\n50,1200\n51,99000",
            "",
            "the number 49.183894 .* the index 49 and the value 183894",
        ),
        ("\n".join(f"{3 * i + i % 2},{100 + i}" for i in range(30)), "", "two columns"),
        ("1700000000.5\n1700000001.25\n1700000003", "", "epoch time stamps in seconds.*gaps"),
        ("stamp\n1700000000500\n1700000001250", "", "epoch time stamps in milliseconds"),
        ("11 ms\n12\n13 ms", "", "line 2: 12 has no unit"),
        ("seq,rtt\n1,11", "", "names several columns"),
        ("seq,rtt\n1,11", ", column=rt", "Did you mean 'rtt'"),
        ("seq,rtt\n1,11\n2,", ", column=rtt", "line 3: the cell of 'rtt' is empty"),
    ],
)
def test_samples_that_are_refused(samples, text, option, message):
    with pytest.raises(ValueError, match=message):
        samples(text, option)


@pytest.mark.parametrize("name", ["gateway", "diamond", "servers", "gossip"])
def test_a_network_file_is_saved_whole(tmp_path, name):
    net = aoi.load_network(EXAMPLES / f"{name}.toml")
    odd = aoi.Link(
        net.places[-1],
        'a "b"\\ é',
        1.5,
        service=aoi.Empirical([1, 2.5]),
        servers=np.inf,
        carries=net.source_names[0],
    )
    net = net.replace(links=[*net.links, odd])
    aoi.save_network(net, tmp_path / "my net.toml")
    assert aoi.load_network(tmp_path / "my net.toml") == net


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("discipline", "dicipline", "number 1: unknown key 'dicipline'.*Did you mean 'discipline'"),
        ('tail = "relay"', 'tail = "rely"', "did you mean 'relay'"),
        ("rate = 2.0", 'rate = "2"', "number 2: rate: '2' is not a number"),
        ('head = "monitor"', "", "the key head is missing"),
    ],
)
def test_errors_in_a_network_file(saved, old, new, message):
    with pytest.raises(ValueError, match=message):
        aoi.load_network(saved((EXAMPLES / "gateway.toml").read_text().replace(old, new)))


def test_a_totals_row_is_no_sample(saved):
    with pytest.raises(ValueError, match="line 4 looks like the total"):
        read_samples(saved("host,rtt\na,1.5\nb,2\nTotal,3.5\n"), "rtt")
