"""Checks that need two devices, for the function that it is given the name of."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import aoi_jax as aoi

ROWS = P("rows")
FUNCTIONS = {
    "exact": lambda rates: aoi.exact.age(aoi.Line(1.0, rates))[-1],
    "solver": lambda rates: aoi.shs.solve(aoi.shs.fake_updates(aoi.Line(1.0, rates))).age,
    "simulated": lambda rates: aoi.simulate(
        aoi.Line(1.0, rates, discipline="block"), paths=64, updates=200
    ).age.mean[-1],
}


def mesh(kind):
    return jax.make_mesh((2,), ("rows",), axis_types=(kind,))


def check_shard_map(function, rates):
    def mapped(body, out_specs=ROWS, in_specs=ROWS):
        return jax.jit(
            jax.shard_map(body, mesh=mesh(AxisType.Auto), in_specs=in_specs, out_specs=out_specs)
        )

    def local(common, block):
        return function(common * block[0])[None]

    # The gradient by an argument that all devices share is the sum of theirs.
    both = mapped(local, in_specs=(P(), P("rows")))
    value, (common, own) = jax.jit(jax.value_and_grad(lambda *a: both(*a).sum(), (0, 1)))(
        1.0, rates
    )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(rates)
    np.testing.assert_allclose([value, common], [values.sum(), (slopes * rates).sum()], rtol=1e-5)
    np.testing.assert_allclose(own, slopes, rtol=1e-5)
    with pytest.raises(ValueError, match="replicat"):
        mapped(lambda block: function(block[0]), P()).trace(rates)
    return values


def check_batch(function, rates, values):
    for kind in (AxisType.Auto, AxisType.Explicit):
        sharded = jax.device_put(rates, NamedSharding(mesh(kind), P("rows")))
        compiled = jax.jit(jax.vmap(function)).lower(sharded).compile()
        assert "all-gather" not in compiled.as_text()
        assert not compiled(sharded).sharding.is_fully_replicated
        np.testing.assert_allclose(compiled(sharded), values, rtol=1e-5)


if __name__ == "__main__":
    RATES, NAME = jnp.array([[1.0], [0.5]]), sys.argv[1]
    values = check_shard_map(FUNCTIONS[NAME], RATES)
    if NAME == "simulated":
        check_batch(FUNCTIONS[NAME], RATES, values)
    print(NAME)
