"""The units in the headings of a table."""

import logging
import re
from collections.abc import Mapping

_TIME_UNIT = re.compile(
    r"(?:.*/ ?|.*per )?"
    r"(?:(s|sec|seconds?)|(min|minutes?)|(h|hrs?|hours?)|(d|days?)|(weeks?)|(months?)|(a|y|yrs?|years?))",
    re.IGNORECASE,
)


def warn_of_mixed_times(units: Mapping[str, str], path: str) -> None:
    """Not an error, as the config's own expressions may convert them."""
    found = {name: _TIME_UNIT.fullmatch(unit) for name, unit in units.items()}
    if len({time.lastindex for time in found.values() if time}) > 1:
        stated = ", ".join(f"{name} in {units[name]}" for name, time in found.items() if time)
        logging.getLogger("jaxrel").warning("%s: the units of time differ (%s), and nothing is converted", path, stated)
