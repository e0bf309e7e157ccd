"""A wide chain of independent parts, whose law at any time has a closed form."""

import jax.numpy as jnp
import numpy as np

import jaxrel
from jaxrel.config import ModelConfig, Vector

PARTS = 8
FAILURE, REPAIR = np.geomspace(1e-4, 1e-2, PARTS), np.geomspace(0.05, 20, PARTS)


class Parts(ModelConfig):
    failure: Vector
    repair: Vector


@jaxrel.model("separate_parts", Parts)
def describe_parts(config):
    names = [f"part{part}" for part in range(len(config.failure))]
    chain = jaxrel.Chain(lambda _: {name: np.array([1.0, 0.0]) for name in names})
    chain.start("all")
    for name, failure, repair in zip(names, config.failure, config.repair, strict=True):
        chain.move("all", "all", failure, **{name: np.eye(2, k=1)})
        chain.move("all", "all", repair, **{name: np.eye(2, k=-1)})
    chain.gauge("all_down", "all", **{name: np.array([0.0, 1.0]) for name in names})
    chain.gauge("first_up", "all", part0=np.array([1.0, 0.0]))
    return chain


def parts(solver, failure=FAILURE, repair=REPAIR):
    return jaxrel.load({"model": "separate_parts", "failure": list(failure), "repair": list(repair), "solver": solver})


def down(times, failure=FAILURE, repair=REPAIR):
    return -failure / (failure + repair) * jnp.expm1(-np.array(times)[:, None] * (failure + repair))
