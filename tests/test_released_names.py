"""What a program written against the first release imports is still where it was."""

import importlib
import subprocess
import sys

import pytest

NAMES = {
    "jaxrel": "FRESH Chain ConfigError Status System load model open_results optimize sweep __version__",
    "jaxrel.analysis": "Results open_results",
    "jaxrel.chain": "FRESH Chain",
    "jaxrel.chain.lumping": "Departures count_multisets Multisets LumpedStep build_together",
    "jaxrel.cli": "main",
    "jaxrel.config": (
        "ArrivalProcess Attachment Axis Config Cost Count File Flag Matrix Model ModelConfig OptimizeSpec "
        "PhaseType Probability Range Rate Real Section SweepSpec Vector by_phase load_config model"
    ),
    "jaxrel.config.fields": (
        "ArrivalProcess Attachment Cost Count File Flag Matrix ModelConfig PhaseType Probability Rate Real Section "
        "Vector by_phase"
    ),
    "jaxrel.drn": "export",
    "jaxrel.errors": "ConfigError LimitError ForkError FailedDrawsWarning Status",
    "jaxrel.fitting": "Fit fit",
    "jaxrel.generators": "from_generator",
    "jaxrel.limits": "MAX_STATES require_states",
    "jaxrel.system": "Evaluation Measures System jit load require_x64",
    "jaxrel.accuracy.estimate": "ErrorEstimate",
    "jaxrel.study.runner.summary": "Summary",
    "jaxrel.models.parts.clock": "Clock order_of report_means",
    "jaxrel.models.parts.costs": "Economics JobEconomics CrewEconomics",
    "jaxrel.models.parts.crew": "Service",
    "jaxrel.models.parts.ratio": "ratio",
    "jaxrel.models.parts.sections": "require_between require_units TimeToFailure Wear Shock Damage",
    "jaxrel.models.parts.size": "Group require_size require_moves",
    "jaxrel.models.parts.sound_units": "SoundUnits",
    "jaxrel.models.parts.unit": "UnitConfig Fates Unit",
    "jaxrel.models.parts.workshop": "Queue Job jobs_of count_queues occupancy occupancies Policy WorkshopConfig",
    "jaxrel.search": "Box Method Minimizer Optimum Verdict with_jacobian",
    "jaxrel.store": "FORMAT_VERSION Column Key Layout dataset_path members open_file",
    "jaxrel.study": "Summary optimize sweep",
    "jaxrel.symbolic": (
        "ONE Array Number Sparse Symbol Tape as_array is_zero remainder require_equal require_nonnegative "
        "require_positive sojourn_times"
    ),
}
MEMBERS = {
    "jaxrel.System": "stationary transient evaluate reasons measures on_host multiply_adds states discrete",
    "jaxrel.Chain": "explore start move gauge reward cost mean_time until derive",
    "jaxrel.analysis.Results": "close columns inputs attrs complete failures to_pandas to_xarray best pareto report",
    "jaxrel.config.Config": "value continuous_inputs",
}
# Modules that the docs name as a whole.
MODULES = ["jaxrel.models", "jaxrel.models.parts"]


def missing(owner, names):
    return [name for name in names.split() if not hasattr(owner, name)]


@pytest.mark.parametrize("module", [*NAMES, *MODULES])
def test_a_released_module_has_its_names(module):
    assert missing(importlib.import_module(module), NAMES.get(module, "")) == []


@pytest.mark.parametrize("path", MEMBERS)
def test_a_released_class_has_its_members(path):
    module, _, name = path.rpartition(".")
    assert missing(getattr(importlib.import_module(module), name), MEMBERS[path]) == []


def test_an_old_path_gives_the_very_module_and_an_unknown_one_fails():
    import jaxrel.symbolic.tape

    assert jaxrel.symbolic.tape is importlib.import_module("jaxrel.core.symbolic.tape")
    assert jaxrel.limits is importlib.import_module("jaxrel.core.limits")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxrel.symbolic.nothing")


def test_no_submodule_hides_a_function_of_the_same_name():
    program = (
        "import jaxrel.study.optimization.job, jaxrel.study.sweeps.job, jaxrel.drn\n"
        "from jaxrel.study import optimize, sweep\n"
        "assert all(map(callable, (optimize, sweep, jaxrel.drn.export, jaxrel.model, jaxrel.load)))\n"
        "assert (optimize, sweep) == (jaxrel.optimize, jaxrel.sweep)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
