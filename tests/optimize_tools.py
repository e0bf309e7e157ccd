"""What the tests of optimisation share: one unit whose repair rate costs money, and its closed forms."""

from pathlib import Path

import numpy as np
from sweep_tools import contents, pumps

import jaxrel

CONFIGS = Path(__file__).parent.parent / "configs"


def one_unit(grid=None, sweep=None, **optimize):
    """It fails at the rate `a` and is repaired at the rate `b`, for which the mechanic is paid `price * b`."""
    aim = {} if "minimize" in optimize else {"maximize": "profit_rate"}
    return pumps(
        {"grid": grid or {}, **(sweep or {})},
        variables={"a": 0.5, "b": 2.0, "price": 0.4, "wage": "price * b"},
        policy={"units": 1},
        economics={"revenue": 10, "downtime": 4, "crew": "wage"},
        optimize={**aim, "over": {"b": {"from": 0.1, "to": 50}}, **optimize},
    )


def best_rate(a=0.5, price=0.4):
    return np.sqrt(14 * a / price) - a


def profit_rate(b, a=0.5, price=0.4):
    return 14 * b / (a + b) - 4 - price * b


def availability_at(time, b, a=0.5):
    return (b + a * np.exp(-(a + b) * time)) / (a + b)


def profit_until(time, b, a=0.5, price=0.4):
    return profit_rate(b, a, price) * time - 14 * a * np.expm1(-(a + b) * time) / (a + b) ** 2


def optimized(config, folder, **options):
    """Every dataset of the result, with each design's reason as text."""
    found = contents(jaxrel.optimize(config, folder / "optima.h5", progress=False, **options).output)
    return found | {"reason": found["reasons"][found["reason"]].tolist()}


def steps_of(path):
    """One row of /optimize/path without its padding, which must all be at the end."""
    length = np.count_nonzero(~np.isnan(path))
    assert np.isnan(path[length:]).all()
    return path[:length]
