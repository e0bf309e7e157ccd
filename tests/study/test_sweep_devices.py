"""What a study does where JAX's default device is not the CPU. The devices are stand-ins, on which nothing can run."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from sweep_tools import availability, contents, pumps, span

import jaxrel
from jaxrel.core.errors import LimitError
from jaxrel.study.sweeps.batch import evaluator
from jaxrel.study.sweeps.job import SweepJob


@pytest.fixture
def default_device(monkeypatch):
    real = jax.local_devices
    monkeypatch.setattr("jaxrel.linalg.timing.threads", lambda: 8)

    def install(platform, free=30e9):
        stats = {"bytes_limit": int(free + 1e9), "bytes_in_use": int(1e9)}
        stand_in = SimpleNamespace(platform=platform, memory_stats=lambda: stats)
        monkeypatch.setattr(jax, "local_devices", lambda backend=None: real(backend=backend) if backend else [stand_in])

    return install


def test_the_back_end_and_the_batch_follow_the_device(default_device):
    system = jaxrel.load("configs/vacation_sweep.toml")
    request = SweepJob.of(system.config, "auto").request(system.measures)._replace(transient=(), gradients={})
    each = system.on_xla().bytes_per_design(["a"], request.stationary)

    def prepared(designs=10**8, memory=None):
        return evaluator(system, request, ("a",), designs, memory)

    sizes = []
    for free in (2e9, 2.1e9, 16e9):
        default_device("gpu", free)
        assert prepared().backend == "xla"
        sizes.append(prepared().size)
        assert 0.35 * free < sizes[-1] * each < 0.8 * free
    assert sizes[0] == sizes[1]
    assert 0.4e9 < prepared(memory=10**9).size * each <= 0.5e9
    assert prepared(1).backend == prepared(5000).backend == "cpu"
    default_device("METAL")
    assert prepared().backend == "cpu"


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_small_studies_run_on_the_cpu(platform, default_device, tmp_path, monkeypatch):
    from jaxrel.solve import primitive

    seen, of_rows = set(), primitive._of_rows
    monkeypatch.setattr(
        primitive, "_of_rows", lambda *given: seen.add(jax.config.jax_default_device) or of_rows(*given)
    )
    default_device(platform)
    search = {"maximize": "availability", "over": {"b": {"from": 1, "to": 3}}}
    document = pumps({"grid": {"a": span(0.1, 1, 9)}}, optimize=search)
    assert jaxrel.sweep(document, tmp_path / "swept.h5").backend == "cpu"
    found = contents(tmp_path / "swept.h5")
    np.testing.assert_allclose(found["stationary/availability"], availability(found["inputs/a"], 2, 2), rtol=1e-13)
    assert jaxrel.optimize(document, tmp_path / "best.h5").backend == "cpu"
    jaxrel.load(document).stationary({"a": 1.0}, ["availability"])
    assert seen == {jax.devices("cpu")[0]}


def test_xla_refuses_a_device_without_float64(default_device, tmp_path):
    default_device("tpu")
    with pytest.raises(LimitError, match="64-bit"):
        jaxrel.sweep(pumps({"grid": {"a": span(0.1, 1, 9)}}), tmp_path / "swept.h5", backend="xla")
