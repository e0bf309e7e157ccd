"""A limit refuses a whole study; any other fault of a structure fails only its designs."""

import pytest
from sweep_tools import availability, contents, pumps

import jaxrel
from jaxrel.core.errors import LimitError, Status
from jaxrel.core.limits import MAX_COUNT, MAX_PHASES

ERLANG = {"family": "erlang", "mean": 0.5, "phases": 2}


def test_no_phases_is_one_failed_design(tmp_path):
    config = pumps({"grid": {"repair.phases": [0, 1, 2]}}, repair=ERLANG)
    summary = jaxrel.sweep(config, tmp_path / "result.h5", progress=False)
    found = contents(summary.output)
    assert found["status"].tolist() == [Status.INVALID, Status.OK, Status.OK]
    assert [reason.partition(":")[0] for reason in summary.failures] == ["repair.phases"]
    assert found["stationary/availability"][1] == pytest.approx(availability(0.5, 2, 2), rel=1e-12)


@pytest.mark.parametrize(
    "grid",
    [{"repair.phases": [1, MAX_PHASES + 1]}, {"policy.units": [1, 10**8]}, {"policy.units": [1, "2 * 10**9"]}],
)
def test_a_limit_refuses_the_study(tmp_path, grid):
    with pytest.raises(LimitError):
        jaxrel.sweep(pumps({"grid": grid}, repair=ERLANG), tmp_path / "result.h5", progress=False)


def test_a_limit_keeps_its_type_through_validation():
    with pytest.raises(LimitError, match=r"policy\.units"):
        jaxrel.config.load_config(pumps({}, policy={"units": MAX_COUNT + 1}))
