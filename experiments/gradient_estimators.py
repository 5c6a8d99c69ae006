"""Naive, gated, score and difference estimators of the gradient, beside the truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import aoi_jax as aoi
import figures
import measure

RATES = np.array([1.0, 0.5, 0.25])


def _one_path(rates, key, updates):
    """The monitor's mean age by an ordinary hop simulator. Its derivative sees no preemption."""
    clocks = jax.random.exponential(key, (1 + len(rates), updates))
    stamps = times = jnp.cumsum(clocks[0])
    end = 2 * stamps[-1] + 1000

    def following(times):
        return jnp.append(jax.lax.cummin(times, reverse=True)[1:], end)

    for rate, clock in zip(rates, clocks[1:], strict=True):
        done = times + clock / rate
        times = jnp.where((times < end) & (done <= following(times)), done, end)
    opens, closes = 100, 0.8 * updates
    start, stop = (jnp.clip(edge, opens, closes) for edge in (times, following(times)))
    teeth = (stop - start) * ((stop + start) / 2 - stamps)
    return jnp.where(times < end, teeth, 0).sum() / (closes - opens)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _naive(paths, updates):
    keys = jax.random.split(jax.random.key(0), paths)
    slopes = jax.vmap(jax.grad(_one_path), (None, 0, None))(jnp.array(RATES), keys, updates)
    return aoi.Estimate(slopes.mean(0), slopes.std(0, ddof=1) / paths**0.5, paths - 1)


def run(folder, quick):
    sizes = {"paths": 512, "updates": 500} if quick else {"paths": 2048, "updates": 2000}

    def ours(estimator):
        line = aoi.Line(1.0, RATES)
        return aoi.sensitivity(line, estimator=estimator, controls=False, **sizes).service_rates

    estimators = {
        "naive jax.grad": lambda: _naive(*sizes.values()),
        "gated ticks": lambda: ours("gated"),
        "scores": lambda: ours("scores"),
        "coupled differences": lambda: ours("differences"),
    }
    figure, (value, cost) = figures.panels(2)
    nodes, truth, rows = np.arange(1, 4), -1 / RATES**2, []
    for index, (name, estimator) in enumerate(estimators.items()):
        found, seconds = jax.tree.map(np.asarray, estimator()), measure.seconds(estimator)
        ratio = aoi.Estimate(found.mean / truth, found.stderr / -truth, found.dof)
        figures.points(value, nodes + 0.1 * (index - 1.5), ratio, index, name)
        cost.semilogy(nodes, ratio.stderr**2 * seconds, label=name, **figures.style(index, "-"))
        rows += [
            {"estimator": name, "node": i + 1, "truth": truth[i], "mean": float(found.mean[i])}
            | {"stderr": float(found.stderr[i]), "seconds": seconds}
            for i in range(3)
        ]
    value.axhline(1, label="exact", **figures.EXACT)
    value.set(xlabel="node", xticks=nodes, ylabel="estimate over the true derivative")
    cost.set(xlabel="node", xticks=nodes, ylabel="relative variance times seconds")
    value.legend(loc="center", bbox_to_anchor=(0.5, 0.4))
    cost.set_ylim(top=4 * cost.get_ylim()[1])  # room for the legend, whatever the times are
    cost.legend(loc="upper center", ncols=2)
    figures.save(figure, folder, "gradient_estimators", rows)


if __name__ == "__main__":
    figures.main(run)
