"""Formulas, against those that papers print and against the numeric solver."""

import numpy as np
import pytest
import sympy

import aoi_jax as aoi
from aoi_jax import Line, Link, Network, Source, exact, models, shs
from rare_study import outages
from reference import ROOT, agrees

LAM, MU, MU_2, S = sympy.symbols("arrival_rate mu_1 mu_2 s")
L1, L2, M, R1, R2 = sympy.symbols("lambda_1 lambda_2 mu backoff_1 backoff_2")
RHO = LAM / MU
BUSY = 1 + R1 / MU + R2 / MU_2
SHARED = Network([Source("a", 1.0, "q"), Source("b", 2.0, "q")], [Link("q", "m", 1.0)])
PUBLISHED = {
    "M/M/1": (Line(0.5, [1.0], discipline="fcfs"), {}, (1 + 1 / RHO + RHO**2 / (1 - RHO)) / MU),
    "M/M/1/1": (Line(1.0, [1.0], discipline="block"), {}, 1 / LAM + 2 / MU - 1 / (LAM + MU)),
    "M/M/1/2": (
        Line(1.0, [1.0], discipline="fcfs", buffer=1),
        {},
        1 / LAM + 3 / MU - 2 * (LAM + MU) / (LAM**2 + LAM * MU + MU**2),
    ),
    "M/M/1/2*": (
        Line(1.0, [1.0], discipline="replace"),
        {},
        1 / LAM
        + 2 / MU
        + LAM / (LAM + MU) ** 2
        + 1 / (LAM + MU)
        - 2 * (LAM + MU) / (LAM**2 + LAM * MU + MU**2),
    ),
    "two sources": (SHARED, {"source": "a"}, (MU + L1 + L2) / (MU * L1)),
    "priorities": (
        models.priorities([0.5, 0.8]),
        {"node": 1},
        (1 + (L1 + L2) / M) * (1 + L1 / M) / L2 + L1 / (M * (M + L1)),
    ),
    "CSMA": (
        models.csma([2.0, 3.0], [1.0, 4.0]),
        {"node": 0},
        BUSY / R1 + (R1 / MU**2 + R2 / MU_2**2) / BUSY,
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_formulas(name):
    system, place, printed = PUBLISHED[name]
    assert sympy.cancel(exact.formula(system, **place) - printed) == 0


@pytest.mark.parametrize("nodes", [2, 3, 4])
def test_theorem_2_comes_out_as_a_sum_of_reciprocals(nodes):
    found = exact.formula(shs.occupancy(Line(1.0, np.ones(nodes))))
    assert len(found.free_symbols) == nodes + 1
    assert found == sum(1 / rate for rate in found.free_symbols)


def test_a_long_line_with_tied_and_fixed_rates():
    where = {f"mu_{node}": "mu" for node in range(1, 1001)} | {"arrival_rate": 0.1}
    assert exact.formula(Line(1.0, np.ones(1000)), where=where) == 10 + 1000 / M


def at(expression, system):
    return float(expression.xreplace({sympy.Symbol(n): v for n, v in system.params.items()}))


def small_system(rng):
    def rate():
        return rng.uniform(0.3, 3)

    def link(tail, head):
        loss = rng.choice([0, rng.uniform(0.1, 0.4)])
        burst = 2.0 if loss and tail == "s" and rng.random() < 0.3 else None
        kind = str(rng.choice(["preempt", "block", "poll"] + ["replace"] * (tail == "s")))
        return Link(tail, head, rate(), kind, loss=loss, burst=burst)

    kind = rng.integers(4)
    if kind == 0:
        return outages(rng.uniform(0, 1), rate(), rate(), rate())
    if kind == 1:
        return Line(rate(), [rate()], service=aoi.Gamma(2), discipline="replace", loss=0.25)
    if kind == 2:
        links = [Link("s", "m", rate(), loss=rng.uniform(0, 0.5)), Link("s", "m", rate(), "block")]
        share = rng.uniform(0.1, 0.9)
        return Network([Source("s", rate())], links, routes={"s": [share, 1 - share]})
    return Network([Source("s", rate())], [link("s", "r"), link("r", "m")])


@pytest.mark.study(quick=2, counts_as=0.25)
@pytest.mark.parametrize("seed", range(100))
def test_random_systems_agree_with_the_solver(seed):
    system = small_system(np.random.default_rng(seed))
    metric = ("age", "peak_age", "age_variance", "throughput", "delay")[seed % 5]
    truth = np.ravel(getattr(exact, metric)(system))[-1]
    assert at(exact.formula(system, metric), system) == pytest.approx(truth, rel=1e-10)


def test_the_generating_function_of_a_blocking_server():
    found = exact.formula(Line(1.0, [1.0], discipline="block"), "mgf")
    assert sympy.cancel(found.subs(S, 0)) == 1
    assert sympy.cancel(found.diff(S).subs(S, 0) - PUBLISHED["M/M/1/1"][2]) == 0


def test_a_chance_at_an_end_of_its_range_is_no_symbol():
    for chance in (0.0, 1.0):
        system = outages(chance, 0.5)
        found = exact.formula(system)
        assert sympy.Symbol("p") not in found.free_symbols
        assert at(found, system) == pytest.approx(exact.age(system)[0])


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (Line(1.0, [1.0], service=aoi.Deterministic()), {}, "neither exponential nor Erlang"),
        (Line(1.0, np.ones(12), discipline="block"), {}, "size limit"),
        (Line(1.0, [1.0]), {"where": {"mu1": 1}}, "Did you mean 'mu_1'"),
        (Line(1.0, [1.0]), {"where": {"mu_1": "1 + __import__('os')"}}, "name of a symbol"),
        (Line(1.0, [1.0]), {"where": {"mu_1": "arrival_rate", "arrival_rate": "mu_1"}}, "circle"),
        (Line(1.0, [1.0]), {"metric": "mgf", "where": {"mu_1": "s"}}, "Rename"),
    ],
)
def test_what_is_refused(system, options, words):
    with pytest.raises(ValueError, match=words):
        exact.formula(system, **options)


def test_the_chances_of_table_one():
    model = shs.occupancy(Line(1.0, [1.0, 0.5]))
    lam = sympy.Symbol("lambda")
    empty = MU * MU_2 / ((MU + lam) * (MU_2 + lam))
    ratios = [1, lam * (MU + MU_2 + lam) / (MU * (MU + MU_2)), lam / MU_2]
    ratios.append(lam**2 / (MU_2 * (MU + MU_2)))
    for state, ratio in enumerate(ratios):
        assert sympy.cancel(exact.formula(model, "chance", state=state) - ratio * empty) == 0


def test_the_model_of_a_lossy_line_has_the_lines_symbols():
    line = Line(1.0, [2.0, 3.0], loss=[0.25, 0])
    found = exact.formula(shs.occupancy(line), where={"lambda": "arrival_rate"})
    assert sympy.cancel(found - exact.formula(line)) == 0


@pytest.mark.parametrize("seed", [0, 7, 11])
@pytest.mark.study
def test_formulas_agree_with_simulation(seed):
    system = small_system(np.random.default_rng(seed))
    run = aoi.simulate(system, seed, paths=128, updates=2000)
    agrees(run.age[(-1,) * run.age.mean.ndim], at(exact.formula(system), system), within=0.02)


def in_expressions(busy):
    yield aoi.Event("arrive", True, "lambda / 2 + lambda/2", sets={"packet": 0})
    if busy:
        yield aoi.Event("serve", False, "3 * mu^2", chance="1 - p", sets={"monitor": "packet"})
        yield aoi.Event("serve", False)


def test_rates_and_chances_may_be_expressions():
    system = aoi.Protocol(in_expressions, False, {"lambda": 0.5, "mu": 0.7, "p": 0.2})
    lam, p = sympy.symbols("lambda p")
    truth = (1 / lam + 1 / (3 * M**2)) / (1 - p)
    assert sympy.cancel(exact.formula(system) - truth) == 0
    assert shs.solve(system).age == pytest.approx(at(truth, system))
    assert "3 * mu^2 = 1.47" in str(system)
    assert "3 mu^2 (1 - p)" in str(shs.occupancy(system))
    slope = aoi.sensitivity(system, 1, by="mu", paths=256, updates=1000).by["mu"]
    agrees(slope, at(truth.diff(M), system), within=0.1)
    assert aoi.tune(system, {"p": (0.1, 5)}).params["p"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("__import__('os')", "cannot be read"),
        ("mu +", "at its end"),
        ("mu ** 1000", "whole powers"),
        ("2 * mue", "Did you mean 'mu'"),
        ("mu - 2", "negative"),
        ("(mu - 1) / (mu - 1)", "no value"),
    ],
)
def test_a_bad_expression_is_refused(rate, words):
    with pytest.raises(ValueError, match=words):
        aoi.Protocol(lambda _: aoi.Event("e", 0, rate, sets={"monitor": 0}), 0, {"mu": 1.0})


def test_an_exact_name_wins_over_parsing():
    rules = lambda _: aoi.Event("e", 0, "a-b $", sets={"monitor": 0})  # noqa: E731
    system = aoi.Protocol(rules, 0, {"a-b $": 4.0})
    assert exact.formula(system) == 1 / sympy.Symbol("a-b $")
    assert r"\text{a-b \$}" in shs.latex(system)


def test_the_work_is_laid_out_as_in_the_paper():
    model = shs.occupancy(Line(1.0, [1.0, 0.5]))
    assert r"3 & 1 \to 2 & \mu_{1} & [x_{0} \;\; 0 \;\; x_{1}]" in shs.latex(model)
    first = (
        r"\bar{\mathbf{v}}_{0} (\lambda) &= [1 \;\; 0 \;\; 0] \bar\pi_{0} + \mu_{2}\, [\bar v_{22}"
    )
    assert first in shs.latex(model, "equations")


def test_the_command(command):
    line = ["--arrival-rate", 1, "--service-rates", "1,2"]
    assert command("formula", *line, "--where", "mu_2=mu_1").output == "2/mu_1 + 1/arrival_rate\n"
    printed = command("formula", ROOT / "examples/tandem.toml", "--latex", "--work").output
    assert printed.startswith(r"\begin{array}")
    assert r"\frac{1}{\mu_{2}}" in printed.splitlines()[-1]


def gossip(nodes, neighbours, first=1.0):
    links = [
        Link("s", node, first / nodes if node == 0 else 1 / nodes, "poll") for node in range(nodes)
    ]
    for node in range(nodes):
        links += [Link(node, (node + k) % nodes, 1 / len(neighbours), "poll") for k in neighbours]
    return Network([Source("s", 1.0)], links)


def test_symmetric_gossip():
    assert exact.version_age(gossip(30, range(1, 30)), node=3) == pytest.approx(3.91510, abs=1e-5)
    assert exact.version_age(gossip(1000, [1, -1]))[-1, 0] == pytest.approx(38.96994, abs=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("neighbours", [[1], [1, -1], range(1, 8)])
def test_symmetric_gossip_agrees_with_the_recursion_over_sets(neighbours):
    even, uneven = (gossip(8, neighbours, first) for first in (1.0, 1 + 1e-10))
    assert exact.method(even, node=0) != exact.method(uneven, node=0)
    for metric in (exact.age, exact.age_variance, exact.version_age):
        assert metric(even) == pytest.approx(metric(uneven))
    assert exact.violation(even, [4.0]) == pytest.approx(exact.violation(uneven, [4.0]))


def test_the_version_age_of_the_papers_line():
    line = Line(2.0, [1.0, 0.5])
    assert exact.version_age(line) == pytest.approx([2, 6])
    agrees(
        aoi.simulate(line, 1, paths=64, updates=2000, versions=True).version_age,
        [2, 6],
        within=0.03,
    )
