"""CPU time to simulate the unavailability of large plants to within 2%, beside RePyability."""

import importlib.util
import math
import random
import statistics
import time
from collections.abc import Callable
from itertools import count, cycle, islice, pairwise
from typing import Any

import jaxrel

HAS_PEER = importlib.util.find_spec("repyability") is not None
HEADER = ["Plant", "Unavailability", "Seconds", "Million events a second"]
PEER_HEADER = ["Plant", "Seconds", "RePyability, seconds", "Ratio"]
PRECISION = 0.02
_SEEDS = 3
_PEER_HISTORIES, _PEER_LIVES = 30, 100  # each history is so many mean lives long, so that its start matters little

Config = dict[str, Any]
Term = list[list[str]]  # paths in parallel, each of groups in series
MIXED = [(2, 1), (1, 1), (1, 1), (2, 2), (2, 1), (2, 1), (1, 1)]  # each term's paths, and the groups of each
TRIPLES = [(3, 1)]


def terms_of(groups: int, pattern: list[tuple[int, int]]) -> list[Term]:
    names, terms = (f"g{number}" for number in count()), []
    for paths, length in cycle(pattern):
        if groups < paths * length:
            return terms + [[[name]] for name in islice(names, groups)]
        terms.append([list(islice(names, length)) for _ in range(paths)])
        groups -= paths * length
    raise ValueError("the pattern is empty")


def plant(terms: list[Term], repair: float, crews: list[int], stores: int) -> Config:
    """Weibull lives of about 10,000 hours, and lognormal repairs of about this mean."""
    draw, groups = random.Random(0), {}
    for number, name in enumerate(name for term in terms for path in term for name in path):
        groups[name] = {
            "life": {"family": "weibull", "shape": draw.choice([1.5, 2, 2.5]), "mean": 1e4 * 2 ** draw.uniform(-1, 1)},
            "repair": {"family": "lognormal", "cv": draw.uniform(0.8, 1.2), "mean": repair * 2 ** draw.uniform(-1, 1)},
            **({"crew": f"c{number // 3 % len(crews)}"} if crews else {}),
            **({"store": f"s{number // 3 % stores}"} if stores else {}),
        }
    lead_time = {"family": "exponential", "mean": 3 * repair}
    return {
        "up": " and ".join(f"({' or '.join(' and '.join(path) for path in term)})" for term in terms),
        "group": groups,
        "crew": {f"c{number}": {"size": size} for number, size in enumerate(crews)},
        "store": {f"s{number}": {"stock": 3, "lead_time": lead_time} for number in range(stores)},
    }


def plants() -> dict[str, Config]:
    trucks = {
        "units": 100,
        "needed": 89,
        "crew": "shop",
        "life": {"family": "weibull", "shape": 2, "mean": 1000},
        "repair": {"family": "lognormal", "cv": 1, "mean": 35},
    }
    rare = plant(terms_of(39, TRIPLES), 4.5, [1, 2], 2)
    rare["group"]["pair"] = rare["group"]["g0"] | {"units": 3, "running": 1}
    return {
        "40 groups, 2 crews, 2 stores": plant(terms_of(40, MIXED), 38, [1, 2], 2),
        "200 groups, 3 crews, 6 stores": plant(terms_of(200, MIXED), 4.5, [1, 1, 2], 6),
        "100 trucks, of which 89 are needed; 5 repairers": {"group": {"trucks": trucks}, "crew": {"shop": {"size": 5}}},
        "40 groups, each threefold; 2 crews, 2 stores": rare | {"up": f"{rare['up']} and pair"},
    }


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    found = run()
    return time.process_time() - began, found


def ours(config: Config) -> tuple[float, float, float]:
    """The unavailability, and the median seconds and events a second over some seeds."""
    system = jaxrel.load({"model": "components", "solver": "simulation", **config})
    system.simulate({}, ["unavailability"], precision=0.3)  # loads the kernels
    runs = [
        timed(lambda seed=seed: system.simulate({}, ["unavailability"], precision=PRECISION, seed=seed))
        for seed in range(_SEEDS)
    ]
    assert all(found.status is jaxrel.Status.OK for _, found in runs)
    return (
        statistics.mean(found.values["unavailability"] for _, found in runs),
        statistics.median(seconds for seconds, _ in runs),
        statistics.median(found.events / seconds for seconds, found in runs),
    )


def theirs(terms: list[Term], config: Config) -> tuple[float, float, float]:
    """RePyability's unavailability and half-interval from a trial, and its seconds scaled to the same precision."""
    import surpyval
    from repyability import RepairableRBD

    edges, before = [], ["in"]
    for term in terms:
        edges += [edge for path in term for edge in (*((last, path[0]) for last in before), *pairwise(path))]
        before = [path[-1] for path in term]
    components = {}
    for rank, (name, group) in enumerate(config["group"].items()):
        shape, variance = group["life"]["shape"], math.log1p(group["repair"]["cv"] ** 2)
        life = [group["life"]["mean"] / math.gamma(1 + 1 / shape), shape]
        repair = [math.log(group["repair"]["mean"]) - variance / 2, math.sqrt(variance)]
        components[name] = {
            "reliability": surpyval.Weibull.from_params(life),
            "repairability": surpyval.LogNormal.from_params(repair),
            "priority": -rank,
        }
    diagram = RepairableRBD(
        edges + [(last, "out") for last in before], components, repair_crews=config["crew"]["c0"]["size"]
    )

    def run(histories: int) -> Any:
        return diagram.availability(1e4 * _PEER_LIVES, method="c", mc_samples=histories, seed=0, curve_points=1)

    run(2)
    seconds, found = timed(lambda: run(_PEER_HISTORIES))
    interval = found.mean_availability_interval()
    down, error = 1 - interval.estimate, 1.96 * interval.standard_error
    return down, error, seconds * (error / down / PRECISION) ** 2


def rows() -> list[list[str]]:
    found = {name: ours(config) for name, config in plants().items()}
    return [
        [name, f"{down:.2g}", f"{seconds:.2g}", f"{rate / 1e6:.1f}"] for name, (down, seconds, rate) in found.items()
    ]


def peer_rows() -> list[list[str]]:
    """Like diagrams with one crew and no stores, which is what both can state."""
    table = []
    for groups, repair, size in ((20, 38, 1), (40, 38, 2)):
        config = plant(terms := terms_of(groups, MIXED), repair, [size], 0)
        (down, seconds, _), (other, error, their_seconds) = ours(config), theirs(terms, config)
        assert abs(down - other) < 2 * (error + PRECISION * down), (down, other)
        name = f"{groups} groups, a crew of {size}"
        table.append([name, f"{seconds:.2g}", f"{their_seconds:.2g}", f"{their_seconds / seconds:.2g}"])
    return table
