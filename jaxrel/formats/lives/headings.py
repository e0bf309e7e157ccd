"""What the columns of a table of lives are called, here and by other programs."""

import re
import shlex

from jaxrel.formats.tables import header

AGES = ("time", "from", "to", "entry")
DATES = ("installed", "removed")
STATUSES = ("failed", "censored", "status")  # if there are several, the first is read
PAIR_COUNTS = ("number of failures", "number of right censored")  # as the package reliability heads them
PAIR = ("failures", "survivors")
COLUMNS = (*AGES, *DATES, *STATUSES, *PAIR, "count", "id")
LAYOUT = "the columns are time and failed, from and to, or installed and removed, and if wanted count and entry"

# These are always read.
NAMES = {
    **{name: name for name in (*AGES, *STATUSES, "count")},
    **{"times": "time", "counts": "count", "quantity": "count", "qty": "count", "suspended": "censored"},
}

SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 7 * 86_400,
    "months": 365.25 / 12 * 86_400,
    "years": 365.25 * 86_400,
}
_SHORT = {"s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "hr": "hours", "d": "days", "yr": "years"}

_UNIT = (
    r"(?:(?:hundreds|thousands|millions) of )?"
    r"(?:seconds|minutes|hours|hrs|days|weeks|months|years|miles|km|kilomet(?:er|re)s|(?:k|kilo|mega)?cycles|"
    r"revolutions|operations|landings)"
)
_SPAN = rf"(?:time|{_UNIT})"
_END = "(?:fail(?:ure|ed)?|event|removal|f or s|failure or (?:suspension|censoring))"
_OF = r"(?:n|no|num|number)(?: of)?"


def _dated(event: str) -> str:
    return rf"date (?:of )?(?:{event})|(?:{event})(?: date(?: ?time)?| on| at| dt)?"


def _bound(side: str) -> str:
    return rf"(?:{_SPAN} )?(?:{side})(?: (?:{_SPAN}|bound|limit|end ?point))?"


# These are read in place of a column that is missing, if their cells suit it.
_ALIASES = {
    "time": rf"{_UNIT}|(?:operating|running|run|service|survival|life|failure|event|state end|follow up|fu) ?{_SPAN}"
    rf"|(?:{_SPAN}|age|distance) (?:(?:to|at|until) {_END}|failed|in service|of service|run)"
    r"|life|lives|lifetimes?|service life|durations?|ttf|mileage|age|distance|day|week|t|x",
    "from": rf"{_bound('lower|left')}|{_SPAN} l|xl|last inspect(?:ed|ion)|interval start",
    "to": rf"{_bound('upper|right')}|{_SPAN} [ur]|xr|interval end",
    "entry": r"tl|(?:left )?truncation (?:time|age)",
    "installed": _dated("install(?:ed|ation)?|commission(?:ed|ing)?|in service|start(?: ?up)?|fitted"),
    "removed": _dated("remov(?:ed|al)|fail(?:ure|ed)?|replace(?:d|ment)|end|out of service"),
    "failed": r"(?:is |has )?(?:failed|failure|fail|event|dead|death|died|broken)(?: observed| flag)?|observed|e",
    "censored": r"(?:is |right )censored|suspension|survived",
    "status": r"(?:(?:cens|censor|censoring|censored|status|event|failure|unit|asset) )?"
    r"(?:cens|censor|censoring|status|state|indicator|code)|(?:event|censor|censoring) type"
    r"|(?:state )?f (?:or )?s|outcome|result|condition|delta|c",
    "count": rf"n|freq|frequency|number in (?:state|group)|{_OF} (?:units|items|events|observations|specimens)",
    "failures": rf"failures|failed|fail|failure times|{_OF} (?:failures|failed)",
    "survivors": rf"(?:{_OF} )?(?:survivors|survived|suspensions|suspended|(?:right )?censored)",
}
_SUFFIX = re.compile(r"(.{1,40}?)[\s_/]+(h|hrs?|hours|days|years|km|miles|cycles)", re.IGNORECASE)


def split_unit(heading: str) -> tuple[str, str]:
    """`Time [h]` and `time_h` are ("time", "h")."""
    word, unit = header.split_unit(heading.strip(" ?:*"))
    if not unit and (found := _SUFFIX.fullmatch(word)):
        word, unit = found.groups()
    return word.casefold(), unit


def _without_unit(heading: str) -> tuple[str, str]:
    """`Number in State` and `Hours in service` end in no unit."""
    word, unit = header.split_unit(heading := heading.strip(" ?:*"))
    return (heading, "") if re.search(r" in (state|group|service)$", heading, re.IGNORECASE) else (word, unit)


def words_of(heading: str) -> str:
    """`InstallDate`, `install.date` and `Install date (UTC)` are all "install date"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _without_unit(heading)[0][:200])
    return re.sub(r"[\W_]+", " ", spaced).strip().casefold()


def name_of(heading: str) -> str:
    """The column that this heading stands for, or "" if it is another, such as a serial number."""
    return NAMES.get(split_unit(heading)[0], "")


def may_be(name: str, heading: str) -> bool:
    """Whether other programs give the column `name` this heading."""
    spellings = [words_of(heading), *([words_of(split_unit(heading)[0])] if name in AGES else [])]
    return any(re.fullmatch(_ALIASES[name], words) for words in spellings)


def unit_of(heading: str) -> str:
    """The unit that a heading states, as `Time [h]` and `Hours to failure` do."""
    if stated := _without_unit(heading)[1]:
        return stated
    found = None if name_of(heading) else re.search(rf"\b{_UNIT}\b", words_of(heading))
    suffix = _SUFFIX.fullmatch(heading.strip(" ?:*"))
    return found[0] if found else suffix[2] if suffix else ""


def is_measured(heading: str) -> bool:
    """Whether a heading has a unit that no count has, as `Frequency (Hz)` does."""
    return _without_unit(heading)[1].casefold() not in ("", "-", "#", "n", "no", "count", "units", "pcs", "ea")


def spelt_out(unit: str) -> str:
    """`h`, `Hrs` and `hour` are all "hours"."""
    unit = unit.strip().casefold()
    spellings = (_SHORT.get(unit), _SHORT.get(unit.removesuffix("s")), f"{unit}s")
    return next((one for one in spellings if one in SECONDS), unit)


def option(name: str, heading: str) -> str:
    """What to type to read this heading as the column `name`."""
    return f"--column {name}={shlex.quote(heading[:80])}"
