"""What must hold on every Python, JAX and Numba, whatever else the process does."""

import jax
import pytest
from sweep_tools import availability, pumps, start_python

import jaxrel
from jaxrel.core.backends import unoptimised_options

pytestmark = pytest.mark.quick

CHILD = "import os; assert 'JAX_ENABLE_X64' not in os.environ"


@pytest.mark.parametrize(
    "imports", ["import jax, jaxrel", "import jaxrel; assert 'jax' not in sys.modules; importlib.util.find_spec('jax')"]
)
def test_importing_gives_float64_and_leaves_the_environment_alone(imports, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    script = f"""
import importlib.resources, importlib.util, os, subprocess, sys
{imports}
import jax.numpy
assert jax.numpy.result_type(float) == "float64"
assert importlib.resources.files("jax").joinpath("version.py").is_file()
subprocess.run([sys.executable, "-c", {CHILD!r}], check=True)
"""
    process = start_python("-c", script)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors


def test_the_kernel_of_gradients_compiles():
    system = jaxrel.load(pumps({}), backend="cpu")
    slope = jax.grad(lambda a: system.stationary({"a": a}, ["availability"])["availability"])(0.5)
    assert float(slope) == pytest.approx(float(jax.grad(availability)(0.5, 2.0, 2)), rel=1e-10)
    lifetime = jax.grad(lambda a: system.stationary({"a": a}, ["mean_time_to_failure"])["mean_time_to_failure"])
    assert float(lifetime(0.5)) == pytest.approx(-2 / 0.5**2 - 4 / 0.5**3, rel=1e-10)  # of 2/a + b/a^2


def test_only_the_compiler_options_that_do_not_exist_are_dropped():
    assert unoptimised_options(xla_no_such_option=True) == unoptimised_options()
    assert unoptimised_options(xla_backend_optimization_level=2)["xla_backend_optimization_level"] == 2
