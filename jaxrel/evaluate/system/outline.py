"""What a `System` says of itself. It builds and solves nothing, so it tells of the chain only what is known already."""

from jaxrel.core.display import Display
from jaxrel.evaluate.structure import ComposedStructure, Structure


def outline(structure: Structure, backend: str) -> Display:
    config, known = structure.config, vars(structure)
    way = "independent chains" if isinstance(structure, ComposedStructure) else "one chain"
    way = structure.summary if config.simulated or "states" in known else way
    measures = ["see .measures"]
    if "measures" in known:
        measures = [
            f"{len(structure.measures.stationary):,} stationary",
            f"{len(structure.measures.transient):,} transient",
        ]
    plant = config.stated if config.model.plant else None
    rows = {
        "evaluated as": [way, f"in {'discrete' if config.stated.discrete_time else 'continuous'} time"],
        "groups": [f"{name} ({group.units})" for name, group in getattr(plant, "group", {}).items()],
        "variables": [f"{name}={value:g}" for name, value in config.variables.items()],
        "inputs": [name for name in config.continuous_inputs() if name not in config.variables],
        "uncertain": list(config.uncertain.inputs) if config.uncertain else [],
        "times": [f"{time:g}" for time in config.times],
        "measures": measures,
    }
    return Display(
        f"System(model={config.model.name!r}, backend={backend!r}{', simulated' * config.simulated})", dict(rows)
    )
