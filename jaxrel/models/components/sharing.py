"""Which groups of a plant depend on each other."""

from collections.abc import Iterable, Sequence

from jaxrel.models.components.diagram import groups_in
from jaxrel.models.components.places import users_of
from jaxrel.models.components.plant import Plant


def independent_sets(config: Plant) -> list[tuple[str, ...]]:
    """Split the groups into sets that do not affect each other.

    Args:
        config: The plant.

    Returns:
        The groups that crews, stores, shocks and `backs_up` join, in file order. `stop_when_down`, `max_failed` and
        `grace` join them all.

    Examples:
        >>> from jaxrel.config import load_config
        >>> independent_sets(load_config({"model": "components", "group": {"a": {}, "b": {}}}).sections)
        [('a',), ('b',)]
    """
    groups = tuple(config.group)
    if config.stop_when_down or config.max_failed is not None or config.grace is not None:
        return [groups]
    backups = [[name, *groups_in(demand)] for name, demand in config.demands.items()]
    return _connected(groups, [*_sharers(config, groups, ("crew", "store", "shock")), *backups])


def sharing_sets(plant: Plant, groups: Sequence[str]) -> list[tuple[str, ...]]:
    """The sets of these groups that crews and stores join."""
    return _connected(groups, _sharers(plant, groups, ("crew", "store")))


def _sharers(plant: Plant, groups: Sequence[str], kinds: Iterable[str]) -> list[list[str]]:
    return [users for kind in kinds for users in users_of(plant, kind, groups).values()]


def _connected(groups: Sequence[str], links: Iterable[Sequence[str]]) -> list[tuple[str, ...]]:
    """The connected components, by union-find, where each link joins all the groups that it lists."""
    parent = {name: name for name in groups}

    def root(name: str) -> str:
        while parent[name] != name:
            parent[name] = parent[parent[name]]
            name = parent[name]
        return name

    for first, *others in links:
        for other in others:
            parent[root(other)] = root(first)
    sets: dict[str, list[str]] = {}
    for name in groups:
        sets.setdefault(root(name), []).append(name)
    return list(map(tuple, sets.values()))
