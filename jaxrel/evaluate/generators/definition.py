"""Make a model, whose keys are a function's arguments, and load it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import Field, create_model

from jaxrel.config import Flag, Matrix, ModelConfig, Real, Vector, load_config
from jaxrel.config.fields.values import Integer
from jaxrel.config.registry import SHARED_KEYS, Model
from jaxrel.core.errors import ConfigError
from jaxrel.evaluate.generators.description import Description, traced
from jaxrel.evaluate.system import System, require_x64


class _Arguments(ModelConfig):
    keeps_zeros = False


class _ArgumentsInSteps(_Arguments):
    discrete = True


def from_generator(
    function: Callable[..., Any],
    values: Mapping[str, Any],
    *,
    up: Any = None,
    reward: Any = None,
    start: Any = 0,
    discrete: bool = False,
    backend: str = "auto",
) -> System:
    """Make a system of a generator that is written with `jax.numpy`.

    Args:
        function: `function(**values)` returns a dense square matrix whose rows sum to 0.
        values: the usual value of each argument: a number, a vector or a matrix. Each is a continuous input, but for
            True or False, and a whole number that the function needs as such, say for a shape. Those are structural.
        up: the numbers of the up states, counted from 0.
        reward: money per time in each state: a vector, or a function of the same arguments that returns one.
        start: the state at time 0, or a vector of chances.
        discrete: whether time goes in steps. The matrix then holds chances, and its rows sum to 1.
        backend: as for `load`.

    Returns:
        The system. `sweep` and `optimize` take it as the `model` of a config.

    Raises:
        ConfigError: if the matrix is no generator at the usual values. At other values a design gets a status.

    Examples:
        >>> import jax.numpy as jnp
        >>> def lamp(failure, repair):
        ...     return jnp.array([[-failure, failure], [repair, -repair]])
        >>> system = from_generator(lamp, {"failure": 1.0, "repair": 9.0}, up=[0])
        >>> round(float(system.stationary({"repair": 3.0})["availability"]), 6)
        0.75
    """
    require_x64()
    if not callable(function):
        raise ConfigError(f"function: must be a function that returns the matrix, not a {type(function).__name__}")
    usual = _checked(values)
    structural = _structural([function, *[reward] * callable(reward)], usual)
    continuous = tuple(name for name in usual if name not in structural)
    kinds: dict[str, Any] = {name: (Real, Vector, Matrix)[np.ndim(usual[name])] for name in continuous}
    kinds |= {name: Flag if isinstance(usual[name], bool) else Integer for name in structural}
    # Aliases let an argument have a name that a schema uses itself.
    fields: dict[str, Any] = {f"argument {k}": (kinds[name], Field(alias=name)) for k, name in enumerate(usual)}
    schema = create_model("Arguments", __base__=_ArgumentsInSteps if discrete else _Arguments, **fields)
    description = Description(function, continuous, structural, up, reward, start, bool(discrete))
    model = Model("generator", schema, description, description.digest(usual))
    system = System(load_config({"model": model, **usual}), backend)
    system.structure.build(())
    return system


def _checked(values: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise ConfigError(f"values: must map the function's arguments to numbers, but is a {type(values).__name__}")
    usual = {}
    for name, value in values.items():
        if name in (*SHARED_KEYS, *ModelConfig.model_fields):
            raise ConfigError(f"values: '{name}' has its own meaning in every config; give the argument another name")
        try:
            array = np.asarray(value)
            if array.dtype.kind not in "fiub" or array.ndim > 2:
                raise TypeError
        except (TypeError, ValueError):
            raise ConfigError(f"values: {name} must be a number, a vector or a matrix, and not traced") from None
        usual[name] = (array.astype(float) if array.ndim else array).tolist()
    return usual


def _structural(functions: list[Callable[..., Any]], usual: dict[str, Any]) -> tuple[str, ...]:
    """The flags, and the whole numbers with which the functions cannot be traced."""
    whole = {name: value for name, value in usual.items() if isinstance(value, int)}

    def traces(fixed: dict[str, Any]) -> bool:
        try:
            for function in functions:
                traced(function, {name: value for name, value in usual.items() if name not in fixed}, fixed)
        except (TypeError, ValueError, IndexError):
            return False
        return True

    for name in [name for name, value in whole.items() if not isinstance(value, bool)]:
        if traces(others := {other: value for other, value in whole.items() if other != name}):
            whole = others
    return tuple(whole)
