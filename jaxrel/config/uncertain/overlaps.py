"""Where an uncertain input and another input of the same config bear on each other."""

from jaxrel.config.document.editing import rivals
from jaxrel.config.document.inputs import Input, KeyPath, expressions_in, fetch, names_in, with_sources
from jaxrel.config.loaded import LoadedConfig
from jaxrel.config.shape_ranges import follows
from jaxrel.config.uncertain.spec import UncertainSpec
from jaxrel.core.errors import ConfigError


def overlap(config: LoadedConfig, first: Input, second: Input) -> bool:
    """Whether two inputs set the same thing, as a time's `mean` and `scale` do."""
    if first.covers(second.path) or second.covers(first.path):
        return True
    if first.variable or first.key[:-1] != second.key[:-1] or "family" in (first.key[-1], second.key[-1]):
        return False
    section = fetch(config.document, first.key[:-1])
    return isinstance(section, dict) and second.key[-1] in rivals(section, first.key[-1], None)


def sources_of(config: LoadedConfig, target: Input) -> set[str]:
    """The variables that the config works out an input from."""
    given = fetch(config.document, target.path)
    if given is None:
        given = fetch(config.document, target.key)  # one cost for all phases
    names = (name for _, text in expressions_in(given) for name in names_in(text))
    return with_sources(names, config.document.get("variables", {}))


def clash(config: LoadedConfig, spec: UncertainSpec, name: str) -> str:
    """Why statistics cannot follow a design that sets this input; empty if they can."""
    target, definitions = config.locate(name), config.document.get("variables", {})
    sources = sources_of(config, target)
    for one in spec.inputs.values():
        moves_law = one.law is not None and target.variable in with_sources(one.law.variables(), definitions)
        for drawn in map(config.locate, one.keys):
            if drawn.variable in sources:
                return f"it follows the uncertain input {one.name}, whose draws it would hide"
            if moves_law:
                assert one.law
                rigid = target.variable in with_sources(one.law.variables(rigid=True), definitions)
                if rigid or shapes_reached(config, drawn):
                    return f"it sets a part of the law of {one.name} that must be the same for all designs"
            elif overlap(config, target, drawn) or target.variable in sources_of(config, drawn):
                origin = "its law" if one.law else "the fit to its data"
                return f"{one.name} is uncertain, so each draw takes it from {origin}"
    return ""


def require_free(config: LoadedConfig, spec: UncertainSpec, name: str) -> None:
    """Refuse an input that a design cannot set when statistics are asked for."""
    if cause := clash(config, spec, name):
        raise ConfigError(
            f"{name}: a design cannot set it for statistics, since {cause}; "
            'to move a law, write it with a variable, as in mean = "typical_life", and set that'
        )


def is_drawn(config: LoadedConfig, spec: UncertainSpec, name: str) -> bool:
    """Whether the draws replace this input's own value, and no law follows that."""
    target = config.locate(name)
    in_laws = with_sources(spec.variables, config.document.get("variables", {}))
    return target.variable not in in_laws and any(overlap(config, target, config.locate(key)) for key in spec.keys)


def shapes_reached(config: LoadedConfig, drawn: Input) -> list[KeyPath]:
    """The shapes of matched times that an input is, or sets as a variable."""
    return [key for key in config.shaped if follows(config.document, key, [drawn.path])]


def unused(config: LoadedConfig, spec: UncertainSpec) -> list[str]:
    """The uncertain variables that no key of the model follows in a draw."""
    targets = {name: config.locate(name) for name in spec.keys}
    uses = (use for use in (*config.uses, *config.axis_uses) if not any(t.covers(use.path) for t in targets.values()))
    drawn = {target.variable for target in targets.values()}
    definitions = {name: text for name, text in config.document.get("variables", {}).items() if name not in drawn}
    used = with_sources((use.variable for use in uses), definitions)
    return [name for name, target in targets.items() if target.variable and target.variable not in used]
