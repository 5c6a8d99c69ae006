"""Best policies, against published optima, linear programs and simulation."""

import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import aoi_jax as aoi
from aoi_jax import Event, Protocol, models, slotted
from best_policies import IN_SLOTS, IN_TIME, battery
from reference import agrees

SMALL = {"paths": 128, "updates": 2000}


def simulation_agrees(best, key=1):
    run = aoi.simulate(best.system, key, **SMALL)
    total = aoi.Estimate(run.age.mean.sum(), run.age.stderr.sum(), run.age.dof)
    agrees(total, best.cost, within=0.02, allowance=best.error / best.cost)
    for name, rate in best.events.items():
        if rate > 0.01:
            agrees(run.events[name], rate, within=0.02, allowance=0 if run.system.slotted else 5e-3)


@pytest.mark.parametrize("name", IN_SLOTS)
def test_published_optima_in_slots(name):
    make, budget, least = IN_SLOTS[name]
    best = aoi.optimal(make(), budget=budget)
    assert abs(best.cost - least) <= best.error + 1e-7
    assert best.error < 1e-6 * least


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("name", IN_TIME)
def test_published_optima_in_continuous_time(name):
    make, least, thresholds = IN_TIME[name]
    best = aoi.optimal(make())
    assert best.error < 1e-3 * least
    assert best.cost <= least + best.error
    if thresholds:
        assert best.cost >= least - best.error
        assert {key: best.thresholds[key] for key in thresholds} == pytest.approx(thresholds, 0.03)
    simulation_agrees(best)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("name", IN_SLOTS)
def test_the_returned_system_keeps_the_cost_and_the_budget(name):
    make, budget, _ = IN_SLOTS[name]
    simulation_agrees(pickle.loads(pickle.dumps(aoi.optimal(make(), budget=budget))))


def test_a_policy_answers_by_state_and_ages():
    best = aoi.optimal(models.harq([0.3]), budget={"send": 0.25})
    assert [best.policy(0, {"monitor": age}) for age in (4, 5, 500)] == [None, "send", "send"]
    assert best.events["send"] == pytest.approx(0.25)
    assert "monitor >= 5" in str(best)
    with pytest.raises(ValueError, match="needs the age 'monitor'"):
        best.policy(0, {})


def at_once(state):
    yield Event("send", 0, sets={"monitor": 0}, choice=True)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_prices_and_budgets_in_any_unit_of_time(unit):
    """To send every T costs T / 2 + price / T."""
    system = Protocol(at_once, 0)
    priced = aoi.optimal(system, prices={"send": 2 * unit**2})
    assert priced.cost == pytest.approx(2 * unit, 1e-3)
    assert priced.thresholds[0, "send"] == pytest.approx(2 * unit, 0.01)
    assert aoi.optimal(system, budget={"send": 0.3 / unit}).cost == pytest.approx(unit / 0.6, 1e-3)


@pytest.mark.study
def test_a_budget_in_continuous_time_holds_in_simulation():
    best = aoi.optimal(models.preempt_or_wait(preempt=False), budget={"send": 0.3})
    wait = optimize.brentq(lambda b: b + np.exp(-b) - 1 / 0.3, 0, 9)  # E[max(b, Y)] = 1 / rate
    assert best.cost == pytest.approx(1 + 0.15 * (wait**2 + 2 * (wait + 1) * np.exp(-wait)), 1e-3)
    simulation_agrees(best)


def test_a_penalty_and_weights():
    best = aoi.optimal(Protocol(at_once, 0), budget={"send": 0.5}, penalty=jnp.exp, weights=3)
    assert best.cost == pytest.approx(3 * np.expm1(2) / 2, 1e-3)


def random_model(rng):
    """A chain of states that runs by itself, and choices that may deliver and steer it."""
    count = int(rng.integers(1, 4))
    moves = rng.dirichlet(np.ones(count), (3, count))
    success = rng.uniform(0.4, 1, (3, count)) * [[0], [1], [1]]
    names = ["idle", "a", "b"]

    def rules(state):
        for (action, name), to in itertools.product(enumerate(names), range(count)):
            chance, good = moves[action, state, to], success[action, state]
            yield Event(name, to, chance=chance * good, sets={"monitor": 0}, choice=action > 0)
            yield Event(name, to, chance=chance * (1 - good), choice=action > 0)

    return Protocol(rules, 0, slotted=True), moves, success


def linear_program(moves, success, prices, budgets, cap=120):
    """Over the chance of each action, state and age."""
    older = np.eye(cap, k=1)
    older[-1, -1] = 1
    older, fresh = map(sparse.coo_array, (older, np.eye(1, cap).repeat(cap, 0)))
    blocks = [
        sparse.kron(own * (1 - good[:, None]), older) + sparse.kron(own * good[:, None], fresh)
        for own, good in zip(moves, success, strict=True)
    ]
    cells = blocks[0].shape[0]
    balance = sparse.hstack([block.T - sparse.identity(cells) for block in blocks])
    ages = np.tile(np.arange(1, cap + 1), 3 * cells // cap)
    return optimize.linprog(
        ages + np.repeat([0, *prices], cells),
        np.repeat([[0, 1, 1], [0, 0, 1]], cells, 1),
        budgets,
        sparse.vstack([balance, np.ones((1, 3 * cells))]),
        np.append(np.zeros(cells), 1),
        options={"primal_feasibility_tolerance": 1e-10},
    ).fun


@pytest.mark.study(quick=6, counts_as=0.1)
@pytest.mark.parametrize("seed", range(50))
def test_random_models_agree_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    system, moves, success = random_model(rng)
    prices, budgets = rng.uniform(0, 4, 2) * (seed % 2), rng.uniform([0.2, 0.05], [1, 0.5])
    best = aoi.optimal(
        system,
        prices=dict(zip("ab", prices, strict=True)),
        budget={("a", "b"): budgets[0], "b": budgets[1]},
    )
    assert best.cost == pytest.approx(linear_program(moves, success, prices, budgets), 1e-5)

    def coin(state):
        """It takes the first choice at random, as often as the budget allows."""
        for action, share in enumerate([1 - budgets[0], budgets[0]]):
            for to, chance in enumerate(share * moves[action, state]):
                good = success[action, state]
                yield Event("slot", to, chance=chance * good, sets={"monitor": 0})
                yield Event("slot", to, chance=chance * (1 - good))

    simple = aoi.exact.age(Protocol(coin, 0, slotted=True))[0] + prices[0] * budgets[0]
    assert best.cost <= simple + best.error


@pytest.mark.study(quick=1)
@pytest.mark.parametrize(
    "channel",
    [slotted.Channel([0.7, 0.6], burst=3), slotted.Channel([1.0, 1.0], arrivals=[0.6, 0.3])],
    ids=["bursts", "arrivals"],
)
def test_a_channel_with_a_memory(channel):
    best = slotted.optimal(channel, rtol=1e-3)
    agrees(slotted.simulate(channel, best.policy, paths=128, slots=2000).cost, best.cost, 0.01)
    assert best.cost < slotted.simulate(channel, "max-age", paths=128, slots=2000).cost.mean


def many_ages(state):
    for source in range(9):
        yield Event(f"send {source}", 0, sets={f"age {source}": 0}, choice=True)


def hides(state):
    yield Event("stay", state, sets={"monitor": 0})
    yield Event("leave", 1 - state, choice=True)


class Own(aoi.Distribution):
    def draw(self, uniform):
        return 2 * uniform(0)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: aoi.simulate(battery(1)), "is a choice.*optimal"),
        (lambda: aoi.exact.age(battery(1)), "is a choice.*optimal"),
        (lambda: aoi.optimal(models.csma([1.0], 1.0)), "choice=True"),
        (lambda: aoi.optimal(battery(1), budget={"sent": 1}), "Did you mean 'send'"),
        (
            lambda: aoi.optimal(models.harq([0.5]), budget={"idle": 0.2, "send": 0.2}),
            "no policy keeps",
        ),
        (lambda: aoi.optimal(models.harq([0.5]), penalty=lambda a: 2.5**a), "no finite cost"),
        (lambda: aoi.optimal(Protocol(at_once, 0)), "no least cost"),
        (lambda: aoi.optimal(models.preempt_or_wait(service=Own())), "needs a method cdf"),
        (lambda: aoi.optimal(Protocol(hides, 0, slotted=True, counted=bool)), "share of the time"),
        (
            lambda: aoi.optimal(
                Protocol(many_ages, 0, None, [f"age {i}" for i in range(9)], slotted=True)
            ),
            "1e11 cells",
        ),
        (lambda: Protocol(lambda _: Event("e", 0, 1.0), 0, slotted=True), "no clock"),
    ],
)
def test_what_is_refused(ask, words):
    with pytest.raises(ValueError, match=words):
        ask()
