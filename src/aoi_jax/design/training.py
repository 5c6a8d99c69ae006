"""``train``: policy gradients for any function that scores the sources.

It is an actor and a critic. The critic is a quadratic function of the ages, fitted to the paths by
least-squares temporal differences. It tells what each source's delivery would save, so a step uses
the mean over all choices, and not only the one that was drawn.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from aoi_jax import checks, waiting
from aoi_jax._jax import random
from aoi_jax._jax.tracing import Host, product, tree_map
from aoi_jax.arguments import Key
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.schedule import Schedule, simulate
from aoi_jax.systems.channels import groups
from aoi_jax.systems.channels.channel import Channel, checked
from aoi_jax.systems.channels.slot import State, advance
from aoi_jax.tables import Table, Tabular

Scores = Callable[[Any, jax.Array], jax.Array]

MAX_SOURCES = 256
_SLOTS = 16  # of each path, in a step
_STEPS_A_CALL = 50  # between two looks at the progress
_FORGETTING = 0.95  # of the critic's sums in a step, so that it follows the policy
_OLDEST = 8  # usual cycles; ages are capped there, so that a source that starves early can recover
_FIRST_HEAT = 0.3  # the reward for entropy, against the spread of the savings
_LAST_HEAT = 0.01
_FIRST_RATE = 0.01  # of the default optimiser
_RIDGE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Trained(Tabular):
    """The result of ``train``.

    Attributes:
        params: The trained parameters.
        policy: The policy that takes the largest scores, for ``slotted.simulate``.
        run: That policy's simulation, on seeds that training never used.
        history: (steps,): the cost during training, when senders were still drawn at random.

    >>> trained = train(Channel([0.9, 0.3]), lambda w, ages: w * ages, jnp.zeros(2), steps=100)
    >>> len(trained.history)
    100
    """

    params: Any
    policy: Callable[[jax.Array, Any], jax.Array]
    run: Schedule
    history: Host

    @property
    def cost(self) -> Estimate:
        """The cost of ``policy``."""
        return self.run.cost

    def to_table(self) -> Table | None:
        return self.run.to_table()


class _Learner(NamedTuple):
    params: Any
    optimizer: Any
    paths: State  # with the path first
    critic: tuple[jax.Array, jax.Array]  # the sums of its normal equations


def train(
    channel: Channel,
    scores: Scores,
    params: Any,
    key: Key = 0,
    *,
    steps: int = 2000,
    paths: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    progress: waiting.Shown = None,
) -> Trained:
    """Train a policy, and then measure it.

    Args:
        channel: The channel.
        scores: ``scores(params, ages)`` gives a number for each source, from the ages as floats.
            While it trains, senders are drawn by their softmax.
        params: Any pytree, such as a Flax or Equinox network. Its float arrays are trained.
        key: A JAX key or an int seed.
        steps: Steps of the optimiser. Each follows every path for 16 slots.
        paths: The number of paths.
        optimizer: Any optax optimiser; by default Adam, with a rate that falls from 0.01.
        progress: As in ``simulate``.

    Raises:
        ValueError: For scores of the wrong shape, or training that diverges.

    >>> trained = train(Channel([0.5, 0.5]), lambda w, ages: w * ages, jnp.zeros(2), steps=100)
    >>> print(f"{trained.cost.mean:.1f}")
    3.0
    """
    channel = checked(channel)
    words = checks.seed_words(key)
    checks.require_host("train", channel, params, words)
    checks.count("the number of sources to train on", channel.sources, 1, MAX_SOURCES)
    steps = checks.count("steps", steps, 1, 10**7)
    paths = checks.count("paths", paths, 1, 2**16)
    floats, whole = _split(params)
    if jnp.shape(scores(params, jnp.ones(channel.sources))) != (channel.sources,):
        raise ValueError(
            f"scores(params, ages) must give one number for each of {channel.sources} sources."
        )
    chosen = optimizer or optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps, 0.02))
    trainer = _Trainer(channel, lambda floats, ages: scores(whole(floats), ages), chosen, steps)
    for_training, for_measuring = random.row_seeds(np.asarray(words), np.arange(2)).tolist()

    learner = trainer.start(floats, paths)
    history = []
    run = jax.jit(lambda learner, numbers: jax.lax.scan(trainer.step, learner, numbers))
    seed = jax.random.wrap_key_data(
        jnp.asarray(checks.seed_words(for_training)), impl="threefry2x32"
    )
    with waiting.shown(progress, "training") as report:
        waiting.expect(lambda: f"it takes {steps:,} steps of {paths} paths. Lower either.")
        for first in range(0, steps, _STEPS_A_CALL):
            numbers = jnp.arange(first, min(first + _STEPS_A_CALL, steps))
            learner, costs = run(
                learner, (numbers, jax.vmap(jax.random.fold_in, (None, 0))(seed, numbers))
            )
            history += costs.tolist()
            if report:
                report(len(history) / steps)
    if not all(np.isfinite(leaf).all() for leaf in learner.params):
        raise ValueError(
            "the training diverged: a parameter is NaN. Use an optimizer with a smaller rate."
        )
    final = whole(learner.params)

    def trained(ages: jax.Array, key: jax.Array) -> jax.Array:
        return groups.greedily(channel, scores(final, ages.astype(jnp.float32)))

    with checks.at("the trained policy"):
        return Trained(
            final, trained, simulate(channel, trained, for_measuring, paths=256), np.array(history)
        )


def _split(params: Any) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Any]]:
    """The float arrays of a pytree, and a function that puts others in their places."""
    leaves, tree = jax.tree.flatten(params)
    arrays = (float, np.floating, np.ndarray, jax.Array)
    places = [
        i
        for i, leaf in enumerate(leaves)
        if isinstance(leaf, arrays) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    ]
    if not places:
        raise ValueError("params holds no array of floats to train.")

    def whole(floats: list[jax.Array]) -> Any:
        given = dict(zip(places, floats, strict=True))
        return jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [jnp.asarray(leaves[i]) + 0.0 for i in places], whole


@dataclasses.dataclass(frozen=True)
class _Trainer:
    """One step of training, as a pure function."""

    channel: Channel
    scores: Scores
    optimizer: optax.GradientTransformation
    steps: int

    @property
    def cycle(self) -> float:
        """About how long it takes to hear from every source once."""
        return max(float((1 / self.channel.success).sum()) / groups.most_senders(self.channel), 2.0)

    def start(self, params: Any, paths: int) -> _Learner:
        ages = jnp.ones((paths, self.channel.sources), jnp.int32)
        size = len(self.features(ages[0])) + 1
        state = State(ages, 0 * ages, None if self.channel.burst is None else ages < 0)
        return _Learner(
            params, self.optimizer.init(params), state, (jnp.zeros((size, size)), jnp.zeros(size))
        )

    def costs(self, ages: jax.Array) -> jax.Array:
        """Each source's share of the cost of a slot."""
        penalty = self.channel.penalty or (lambda ages: ages)
        return jnp.asarray(self.channel.weights * penalty(1.0 * ages) / self.channel.sources)

    def features(self, ages: jax.Array) -> jax.Array:
        """What the critic is linear in. They are near 0 and of size 1 at usual ages."""
        usual = jnp.full(ages.shape, self.cycle / 2)
        scaled = ages / usual - 1
        relative = self.costs(ages) / jnp.abs(self.costs(usual + 1)).max()
        return jnp.concatenate([scaled, scaled * relative, scaled * scaled.mean()])

    def turns(self, scores: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Draw the senders one by one. Returns them, and who was free at each turn."""
        blocks = jnp.asarray(groups.adjacency(self.channel))

        def take(free: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            best = jnp.argmax(jnp.where(free, scores + noise, -jnp.inf))
            return free & ~blocks[best], (free & (jnp.arange(len(free)) == best), free)

        everyone = jnp.ones(len(scores), bool)
        taken, free = jax.lax.scan(take, everyone, length=groups.most_senders(self.channel))[1]
        return taken.any(0), free

    def step(
        self, learner: _Learner, item: tuple[jax.Array, jax.Array]
    ) -> tuple[_Learner, jax.Array]:
        """Follow the paths for a few slots, refit the critic, and move the parameters."""
        channel = self.channel
        number, key = item

        def slot(state: State, uniform: jax.Array) -> tuple[State, Any]:
            gumbel = -jnp.log(-jnp.log(uniform[0] * (1 - 1e-7) + 1e-20))
            sends, free = self.turns(self.scores(learner.params, 1.0 * state.ages), gumbel)
            after = advance(channel, state, sends, uniform[1], uniform[2])[0]
            after = after._replace(ages=jnp.minimum(after.ages, int(_OLDEST * self.cycle)))
            return after, (state.ages, state.waiting, after.ages, free)

        uniform = jax.random.uniform(key, (_SLOTS, len(learner.paths.ages), 3, channel.sources))
        paths, seen = jax.lax.scan(jax.vmap(slot), learner.paths, uniform)
        ages, waiting, following, free = tree_map(lambda a: a.reshape(-1, *a.shape[2:]), seen)

        # The value of a state, less that of the next, plus the mean cost, is the slot's cost.
        here = jax.vmap(self.features)(ages)
        costs = jax.vmap(self.costs)(ages).sum(1)
        basis, change = (
            jnp.pad(f, ((0, 0), (0, 1)), constant_values=1)
            for f in (here, here - jax.vmap(self.features)(following))
        )
        new = (product(basis.T, change), product(basis.T, costs))
        matrix, vector = (
            _FORGETTING * old + one for old, one in zip(learner.critic, new, strict=True)
        )
        weights = jnp.linalg.solve(
            matrix + _RIDGE * jnp.trace(matrix) * jnp.eye(len(vector)), vector
        )[:-1]

        def savings(ages: jax.Array, waiting: jax.Array) -> jax.Array:
            renewed = (
                jnp.where(
                    jnp.eye(len(ages), dtype=bool), jnp.minimum(waiting, ages)[None], ages[None]
                )
                + 1
            )
            values = (jax.vmap(self.features)(renewed) - self.features(ages + 1)[None]) * weights[
                None
            ]
            return jnp.asarray(-channel.success * values.sum(1))

        saved = jax.vmap(savings)(ages, waiting)
        saved /= jnp.maximum(saved.std(1, keepdims=True), saved.std(1).mean()) + 1e-30
        heat = _FIRST_HEAT * (_LAST_HEAT / _FIRST_HEAT) ** (number / self.steps)

        def loss(params: Any) -> jax.Array:
            scores = jax.vmap(self.scores, (None, 0))(params, 1.0 * ages)[:, None]
            logs = jax.nn.log_softmax(jnp.where(free, scores, -1e9))
            # The softmax that would be best at this heat. To step towards it is the natural policy
            # gradient, which unlike the plain one does not fade once a wrong choice is all but
            # sure.
            best = jax.nn.softmax(jnp.where(free, saved[:, None] / heat, -1e9))
            return -jnp.where(free, best * logs, 0).sum((1, 2)).mean()

        moves, state = self.optimizer.update(
            jax.grad(loss)(learner.params), learner.optimizer, learner.params
        )
        return _Learner(
            optax.apply_updates(learner.params, moves), state, paths, (matrix, vector)
        ), costs.mean()
