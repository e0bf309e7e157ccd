"""A row that misses its sum by little, but by much beside its rare entries, is refused."""

import pytest

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError


def wearing(matrix, repairable, discrete=True, **sections):
    order = len(matrix)
    wear = {"initial": [1] + [0] * (order - 1), "matrix": matrix, "repairable": repairable}
    return {
        "model": "k_out_of_n" if discrete else "vacation_standby",
        "policy": {"units": 1, "required": 1} if discrete else {"units": 1},
        "wear": {**wear, "non_repairable": [0] * order},
        "repair": {"family": "geometric" if discrete else "exponential", "mean": 2},
        **sections,
    }


SHOCK = {"family": "geometric", "mean": 2, "wear_matrix": [[0.999999999]], "wear_repairable": [1e-10]}
THIRD = 0.3333333333


@pytest.mark.parametrize(
    ("config", "place"),
    [
        (wearing([[0.999999999]], [1e-10]), "wear.repairable"),
        (wearing([[-1.000000001, 1], [1, -1]], [1e-10, 0], discrete=False), "wear.repairable"),
        (wearing([[0.5, 0.4999999995], [0.5, 0.4999999999]], [0, 1e-10]), "wear.repairable"),
        (wearing([[-1, 1.0000000005], [1, -1.000000001]], [0, 1e-9], discrete=False), "wear.matrix: row 1"),
        (wearing([[0.9]], [0.1], shock=SHOCK), "shock.wear_matrix"),
    ],
)
def test_a_rare_exit_must_be_what_its_row_leaves(config, place):
    with pytest.raises(ConfigError, match=f"^{place}"):
        load_config(config)


def test_right_rows_pass_however_rare_or_rounded():
    found = jaxrel.load(wearing([[0.999999999999]], [1e-12])).stationary(measures=["mean_time_to_failure"])
    assert found["mean_time_to_failure"] == pytest.approx(1e12, rel=1e-9)
    thirds = wearing([[THIRD] * 3, [0, 2 * THIRD, THIRD], [0, 0, 0.99]], [0, 0, 0.01])
    assert load_config(thirds).sections.wear.mean == pytest.approx(103, rel=1e-8)


def test_rare_arrivals_must_be_what_their_row_leaves():
    stream = {"initial": [1, 0], "hidden": [[-1.000000001, 1], [1, -1]], "arrival": [[1e-10, 0], [0, 0]]}
    section = load_config("configs/replacement_standby.toml").sections
    name = next(key for key, value in section if hasattr(value, "hidden"))
    with pytest.raises(ConfigError, match="row 1 of hidden"):
        load_config("configs/replacement_standby.toml", {name: stream})


def test_the_chances_of_a_prism_command(tmp_path):
    (tmp_path / "rare.prism").write_text(
        "dtmc const double stay; module m s : [0..1]; [] s=0 -> stay : true + 1e-10 : (s'=1); endmodule"
    )
    config = {"model": "prism", "file": tmp_path / "rare.prism", "up": "s=0"}
    with pytest.raises(ConfigError, match="beside the smaller ones"):
        jaxrel.load({**config, "constants": {"stay": 0.999999999}}).stationary()
    system = jaxrel.load({**config, "constants": {"stay": 0.9999999999}})
    means = [
        system.stationary({"constants.stay": stay}, measures=["mean_time_to_failure"])
        for stay in (0.9999999999, 0.999999999)
    ]
    assert [one["mean_time_to_failure"] for one in means] == pytest.approx([1e10, float("nan")], nan_ok=True)
