"""The aoi-jax command."""

import inspect
import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import cache
from aoi_jax.cli import main
from reference import EXAMPLES, FLAGS, MEMORYLESS, PAPER, agrees

MODULE = [sys.executable, "-m", "aoi_jax"]


@pytest.mark.study
def test_simulate_shows_the_exact_age_only_where_one_holds(command):
    header, _, *rows = command("simulate", *FLAGS).output.splitlines()
    assert "exact age" in header
    assert [row.split()[4] for row in rows[:3]] == ["2", "4", "8"]
    assert "12.880952" in command("simulate", *FLAGS, "--discipline", "block", "--variance").output
    assert "exact" not in command("simulate", *FLAGS, "--arrivals", "deterministic").output


def test_json_mirrors_the_result(command):
    found = json.loads(command("simulate", *FLAGS, "--seed", 5, "--json").stdout)
    for name, truth in PAPER.items():
        agrees(aoi.Estimate(**found[name]), truth, within=0.002)
    again = aoi.simulate(aoi.Line(1, found["line"]["service_rates"]), found["seed"])
    assert found["age"]["mean"] == again.age.mean.tolist()
    assert found["settings"]["warmup"] == again.warmup
    assert found["versions"]["aoi_jax"] == aoi.__version__


def test_solve_picks_the_method(command):
    def solve(*arguments):
        return json.loads(command("solve", *arguments, "--json").stdout)

    np.testing.assert_allclose(solve(*FLAGS)["peak_age"], PAPER["peak_age"], rtol=1e-12)
    lossy = solve(*FLAGS, "--loss", "0.1,0.2,0.3")
    np.testing.assert_allclose(lossy["age"], MEMORYLESS["lossy"][1], rtol=1e-9)
    assert solve(EXAMPLES / "tandem.toml", "--rate", "mu2=1")["age"] == pytest.approx(4, 1e-12)


def test_sensitivity_gives_elasticities_and_distances(command):
    found = json.loads(command("sensitivity", *FLAGS, "--updates", 1000, "--json").stdout)
    agrees(aoi.Estimate(**found["service_rates"]), [-1, -4, -16], within=0.01)
    np.testing.assert_allclose(found["exact"]["service_rates"], [-1, -4, -16])
    np.testing.assert_allclose(found["elasticity"]["service_rates"][-1], -0.5, rtol=0.02)
    assert np.abs(found["z"]["service_rates"]).max() < 4.5


def test_optimize(command):
    result = command("optimize", *FLAGS, "--budget", 12, "--costs", "1,4,9", "--json")
    rates = json.loads(result.stdout)["line"]["service_rates"]
    np.testing.assert_allclose(rates, [2, 1, 2 / 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate"], "--arrival-rate is missing"),
        (["simulate", *FLAGS[:2], "--service-rates", "1,0"], "service_rates[1] is 0"),
        (["simulate", *FLAGS[:2], "--service-rates", ""], "not a list of numbers"),
        (["simulate", *FLAGS[2:], "--arrival-rate", "nan"], "arrival_rate is nan"),
        (["simulate", *FLAGS, "--paths", "1"], "paths is 1"),
        (["simulate", *FLAGS, "--updates", 10**12], "past the limit"),
        (["simulate", *FLAGS, "--service", "gama:2"], "Did you mean 'gamma'"),
        (["simulate", *FLAGS, "--service-rates", "2"], "--service-rates is given more than once"),
        (["simulate", *FLAGS, "--discipline", "lcfs"], "LCFS-S"),
        (["simulate", *FLAGS, "--paths", "2.5"], "not a whole number"),
        (["sensitivity", *FLAGS, "--node", "0"], "from 1 to 3"),
        (["simulate", "missing.toml"], "missing.toml: cannot read it"),
        (["solve", EXAMPLES / "sensor.toml"], "use aoi-jax simulate"),
        (["optimize", *FLAGS, "--budget", 1, "--min-rates", 1], "impossible"),
        (["plot", "sawtooth", *FLAGS, "-o", "notes.txt"], "Name a .png"),
    ],
)
def test_bad_input_exits_with_status_2(command, arguments, message):
    assert message in command(*arguments, status=2).stderr


@pytest.mark.parametrize("arguments", [["--help"], ["simulate", "--help"], ["--version"]])
def test_help_does_not_load_jax(arguments):
    call = [sys.executable, "-X", "importtime", *MODULE[1:], *arguments]
    result = subprocess.run(call, capture_output=True, text=True, check=True)
    assert ("Example:" if "--help" in arguments else aoi.__version__) in result.stdout
    assert not {"jax", "numpy"} & set(result.stderr.split())


@pytest.mark.study
def test_a_terminal_gets_a_progress_bar_and_a_clean_stop():
    ours, theirs = pty.openpty()
    # A shell ignores Ctrl-C in its background jobs, and children inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    call = [*MODULE, "simulate", *FLAGS, "--updates", "900000000"]
    with subprocess.Popen(
        call,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        signal.signal(signal.SIGINT, previous)
        os.close(theirs)
        try:
            shown = b""
            while b"simulating" not in shown:
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            while b"Stopped." not in shown:
                shown += os.read(ours, 4096)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(ours)
    assert b"Traceback" not in shown


@pytest.mark.study
def test_compiled_code_goes_to_the_users_own_cache_which_heals(tmp_path):
    environment = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([*MODULE, "solve", *FLAGS], env=environment, check=True, capture_output=True)
    assert any((tmp_path / "aoi-jax").iterdir())
    assert (tmp_path / "aoi-jax").stat().st_mode & 0o077 == 0
    entry = max((tmp_path / "aoi-jax").iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    again = subprocess.run(
        [*MODULE, "solve", *FLAGS], env=environment, check=True, capture_output=True
    )
    assert (again.stderr, entry.stat().st_size > 0.9 * size) == (b"", True)


@pytest.mark.study
def test_flags_read_numbers_as_files_do(command):
    flags = [
        "--arrival-rate",
        "1/2",
        "--service-rates",
        "1, 1/4",
        "--loss",
        "10%",
        "--paths",
        "1e3",
    ]
    found = json.loads(
        command(
            "simulate",
            *flags,
            "--discipline",
            "LCFS-W",
            "--no-controls",
            "--updates",
            "1,000",
            "--json",
        ).stdout
    )
    assert (found["line"]["arrival_rate"], found["line"]["service_rates"]) == (0.5, [1, 0.25])
    assert (found["line"]["loss"], found["line"]["discipline"]) == ([0.1] * 2, ["replace"] * 2)
    assert (found["settings"]["paths"], found["settings"]["updates"], found["controls"]) == (
        1000,
        1000,
        False,
    )


@pytest.mark.parametrize("name", ["tandem", "servers"])
def test_a_file_from_standard_input(command, name):
    path = EXAMPLES / f"{name}.toml"
    assert command("solve", "-", input=path.read_text()).stdout == command("solve", path).stdout


def test_the_node_flag_counts_as_the_tables_do(command):
    output = command("sensitivity", *FLAGS, "--node", 2, "--updates", 1000).stdout
    assert output.startswith("age at node 2: 4.0") or output.startswith("age at node 2: 3.9")


@pytest.mark.study
def test_commands_take_a_network(command):
    path = EXAMPLES / "diamond.toml"
    found = json.loads(
        command("simulate", path, "--paths", 512, "--updates", 1500, "--json").stdout
    )
    assert (found["places"][-1], found["sources"]) == ("monitor", ["sensor"])
    agrees(aoi.Estimate(**found["age"]), found["exact"]["age"], within=0.003)
    assert "monitor" in command("solve", EXAMPLES / "gateway.toml", "--quantiles", 0.9).stdout
    assert "is a network" in command("simulate", path, "--loss", 0.1, status=2).stderr


@pytest.mark.parametrize(
    ("name", "functions", "renamed"),
    [
        ("simulate", [aoi.simulate, aoi.Line], {}),
        ("sensitivity", [aoi.sensitivity], {}),
        ("optimize", [aoi.allocate], {"bounds": "min_rates", "optimizer": None}),
        (
            "sweep",
            [aoi.sweep, aoi.load_grid],
            {"output": "path", "defaults": "line", "grid": "file", "policy": None},
        ),
        ("compare", [aoi.compare], {"a": "file", "b": "other", "policy": None}),
        ("solve", [aoi.exact.violation, aoi.shs.solve], {}),
        ("measure", [aoi.measure, aoi.load_log], {"log": "file", "path": "file"}),
        ("fit", [aoi.fit, aoi.load_log, aoi.save_network], {"log": "file", "network": None}),
        ("schedule", [aoi.slotted.simulate, aoi.slotted.Channel], {"channel": None}),
    ],
)
def test_every_option_has_a_flag(name, functions, renamed):
    renamed = renamed | {"key": "seed", "progress": None, "options": None, "metrics": None}
    options = {
        renamed.get(option, option) for f in functions for option in inspect.signature(f).parameters
    }
    assert options - {None} <= {flag.name for flag in main.commands[name].params}


def test_the_cache_is_bounded(tmp_path):
    for age in range(5):
        (tmp_path / f"f-{age}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"f-{age}-cache", (1000 - age, 1000 - age))
    cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f-0-cache", "f-1-cache"]
