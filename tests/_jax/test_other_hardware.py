"""Devices, clusters and file systems that a test machine lacks, through stand-ins."""

import types

import filelock
import jax
import pytest

import aoi_jax as aoi
from aoi_jax._jax import devices
from aoi_jax.cli import sweep
from reference import LINE

GPU = types.SimpleNamespace(
    platform="gpu",
    process_index=0,
    memory_stats=lambda: {"bytes_limit": 3 * 2**30, "bytes_in_use": 2**29},
)


def test_a_block_fits_the_free_memory_and_shrinks_if_that_runs_out(monkeypatch, request):
    request.addfinalizer(devices._block_bytes.cache_clear)
    devices._block_bytes.cache_clear()
    monkeypatch.setattr(jax, "local_devices", lambda: [GPU])
    monkeypatch.setattr(devices, "_halvings", 0)
    assert devices.tuning("gpu").memory == 2**29

    def run(most):
        if devices.tuning("gpu").memory > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return devices.tuning("gpu").memory

    assert devices.with_smaller_blocks([GPU], lambda: run(10**8)) == 2**26
    with pytest.raises(ValueError, match="too little free memory.*device='cpu'"):
        devices.with_smaller_blocks([GPU], lambda: run(0))


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_a_device_without_float64_gives_way_to_the_cpu(platform, monkeypatch):
    unfit = types.SimpleNamespace(platform=platform)
    monkeypatch.setattr(devices, "default", lambda: unfit)
    monkeypatch.setattr(devices, "_named", lambda _: (unfit,))
    with pytest.warns(UserWarning, match="needs float64.*on the CPU"):
        assert aoi.simulate(LINE, paths=64, updates=1000).devices == ("cpu:0",)


def test_open_mpi_5_is_told_by_its_environment():
    ranks = {"SIZE": "4", "RANK": "3", "LOCAL_SIZE": "2", "LOCAL_RANK": "1"}
    environment = {f"OMPI_COMM_WORLD_{name}": value for name, value in ranks.items()}
    found = sweep._open_mpi(environment | {"PMIX_NAMESPACE": "prterun-node-7-1234@1"})
    assert found["coordinator_address"].startswith("node-7:")
    assert (found["num_processes"], found["process_id"], found["local_device_ids"]) == (4, 3, [1])


def test_a_sweep_goes_on_without_locks(monkeypatch, tmp_path):
    def refuse(self):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        aoi.sweep([LINE], exact="only", output=tmp_path / "out.csv")
    monkeypatch.undo()
    assert aoi.sweep([LINE], exact="only", output=tmp_path / "out.csv").resumed == 1
