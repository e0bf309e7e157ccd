"""Which groups of a plant depend on each other."""

from collections.abc import Sequence

from jaxrel.models.components.plant import Plant
from jaxrel.models.components.rules import users_of

_SHARED = ("crew", "store")


def independent_sets(config: Plant) -> list[tuple[str, ...]]:
    """Split the groups into sets that do not affect each other.

    Args:
        config: The plant.

    Returns:
        The groups that crews and stores join, in file order. `stop_when_down` and `max_failed` join them all.

    Examples:
        >>> from jaxrel.config import load_config
        >>> independent_sets(load_config({"model": "components", "group": {"a": {}, "b": {}}}).sections)
        [('a',), ('b',)]
    """
    if config.stop_when_down or config.max_failed is not None:
        return [tuple(config.group)]
    return sharing_sets(config, tuple(config.group))


def sharing_sets(plant: Plant, groups: Sequence[str]) -> list[tuple[str, ...]]:
    """The connected components of the graph that joins each of these groups to its crew and its store."""
    unvisited = {kind: users_of(plant, kind, groups) for kind in _SHARED}
    first_of: dict[str, str] = {}
    sets: dict[str, list[str]] = {}
    for name in groups:
        reached = [] if name in first_of else [name]
        while reached:
            other = reached.pop()
            first_of[other] = name
            for kind in _SHARED:
                reached += unvisited[kind].pop(getattr(plant.group[other], kind), ())
        sets.setdefault(first_of[name], []).append(name)
    return list(map(tuple, sets.values()))
