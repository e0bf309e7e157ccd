"""The key `economics.discount`, which every model accepts though its schema does not declare it.

Inputs are looked up in a wider schema that has the key. It is taken out before the model's own schema reads the rest,
so a model's description sees only what it declared.
"""

import functools
from typing import Any

from pydantic import Field, create_model

from jaxrel.config.facts import facts_of
from jaxrel.config.fields import ModelConfig, Real, Section
from jaxrel.config.fields.section import forms, is_section, parse
from jaxrel.config.fields.values import Scope
from jaxrel.config.registry import Model
from jaxrel.core.symbolic import Number, require_positive

_SECTION, _KEY = "economics", "discount"
DISCOUNT = f"{_SECTION}.{_KEY}"


class Discounting(Section):
    discount: Real | None = None


def keys_of(model: Model) -> type[ModelConfig]:
    """The schema in which a model's inputs are looked up."""
    return _widened(model.schema)


def has_discount_key(model: Model) -> bool:
    """False for a model that has given `economics` or its `discount` a meaning of its own."""
    return model.plant is not None or keys_of(model) is not model.schema


@functools.lru_cache(maxsize=512)
def _widened(schema: type[ModelConfig]) -> type[ModelConfig]:
    section: Any = Discounting
    if _SECTION in forms(schema):
        own = forms(schema)[_SECTION]
        if not is_section(own) or _KEY in forms(own) or own.model_config.get("extra") != "forbid":
            return schema
        section = _with_key(own, _KEY, Real | None)
    return _with_key(schema, _SECTION, section)


def _with_key(section: Any, key: str, annotation: Any) -> Any:
    """The key is an alias, so that it hides no attribute. In `forms` it replaces an earlier key of its name."""
    field: dict[str, Any] = {f"shared_{key}": (annotation, Field(None, alias=key))}
    return create_model(section.__name__, __base__=section, **field)


def split_discount(model: Model, document: dict[str, Any], scope: Scope) -> tuple[dict[str, Any], Number | None]:
    """The keys that the model's own schema reads, and the discount if that is not among them."""
    if _SECTION not in document or keys_of(model) is model.schema:
        return document, None
    rest = dict(document)
    table = rest.pop(_SECTION)
    if _SECTION in forms(model.schema):
        if not isinstance(table, dict) or _KEY not in table:
            return document, None
        fields = model.schema.model_fields.items()
        required = any(info.is_required() for name, info in fields if (info.alias or name) == _SECTION)
        if len(table) > 1 or required:
            rest[_SECTION] = {key: value for key, value in table.items() if key != _KEY}
        table = {_KEY: table[_KEY]}
    if (discount := parse(Discounting, table, scope, (_SECTION,)).discount) is not None:
        require_positive(discount, DISCOUNT)
    return rest, discount


def discount_of(model: Model, sections: Any) -> Number | None:
    """The rate at which money is discounted, from a model's checked keys."""
    return sections.economics.discount if model.plant else facts_of(sections).discount
