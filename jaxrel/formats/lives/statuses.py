"""The words and codes that say what became of a unit."""

import re
import unicodedata
from collections.abc import Collection
from enum import IntEnum

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.lives.headings import option
from jaxrel.formats.lives.sheet import Sheet


class Fate(IntEnum):
    SURVIVED = 0
    FAILED = 1
    LEFT = 2  # found failed at its first inspection
    INTERVAL = 3


# A yes or a no answers the heading, so it cannot stand under `status`.
ANSWERS = {
    **dict.fromkeys(("1", "yes", "y", "true", "t"), True),
    **dict.fromkeys(("0", "no", "n", "false"), False),
}
_WORDS = {
    Fate.FAILED: "f, failed, failure, fail, exact, event, uncensored, dead, died, death, broken, breakdown, corrective",
    Fate.SURVIVED: "s, c, rc, suspended, suspension, susp, survived, survivor, censored, censor, cens, right, "
    "right censored, running, still running, working, operating, in service, active, alive, ok, unfailed, not failed, "
    "no failure, preventive, preventative, pm",
    Fate.LEFT: "left, left censored",
    Fate.INTERVAL: "interval, interval censored",
}
OUTCOMES = {word: fate for fate, words in _WORDS.items() for word in words.split(", ")}
# These are a status under any heading. Others are not: F may be a sex, and Left a side.
SURE = re.compile(
    r"\b(?:fail(?:ed|ure)?|suspen(?:ded|sion)|surviv(?:ed|or)|censored|running|working|in service|interval)\b"
)
_SURPYVAL = {"-1": Fate.LEFT, "2": Fate.INTERVAL}  # beside 0 for a failure and 1 for a survivor


def status_key(word: str) -> str:
    key = re.sub(r"(?<=[0-9])[.,]0*(?:e[+-]?0+)?$", "", unicodedata.normalize("NFKC", word).casefold().rstrip("."))
    return re.sub(r"(?<=[a-z])[-_ ]+(?=[a-z])", " ", key)


def keys_of(sheet: Sheet, column: int, rows: np.ndarray | None = None) -> set[str]:
    """The distinct statuses in a column, or in some of its rows."""
    words, which = sheet.words(column)
    return set(map(status_key, words if rows is None else (words[number] for number in np.unique(which[rows]))))


def meanings(keys: Collection[str], name: str) -> dict[str, Fate]:
    """Of those `keys` that are plain in the column `failed`, `censored` or `status`."""
    known = {key: OUTCOMES[key] for key in keys if key in OUTCOMES}
    answers = {key: ANSWERS[key] for key in keys if key in ANSWERS}
    if "f" in known and "t" in keys and name != "censored":
        del known["f"]
        answers["f"] = False
    elif name == "censored" and list(known) == ["f"]:  # there, F may well be "false"
        known = {}
    if name == "status":
        return known
    return known | {key: Fate(answer == (name == "failed")) for key, answer in answers.items()}


def fates(sheet: Sheet, column: int, name: str, codes: Collection[str] | None, running: np.ndarray) -> np.ndarray:
    """The fate of each row. `codes` are the cells for which `name` holds, if the user chose the column and gave some.

    A row that is known to be `running` needs no status.
    """
    words, which = sheet.words(column)
    keys = list(map(status_key, words))
    known = meanings(keys, name)
    if codes == [] and {"t", "f"} == set(keys) and name != "status":
        codes = ["t"]
    if codes:
        listed = set(map(status_key, codes))
        if absent := sorted(listed - set(keys)):
            raise ConfigError(f"{sheet.name}: no row has {shorten(absent[0])} under {shorten(sheet.headings[column])}")
        known = {key: Fate((key in listed) == (name == "failed")) for key in keys if key or key in listed}
        known |= {key: OUTCOMES[key] for key in known if known[key] and OUTCOMES.get(key, 0) > Fate.FAILED}
    elif codes is not None and name == "censored" and {"0", "-1"} & set(keys):
        known |= _SURPYVAL
    unknown = np.array([key not in known for key in keys])[which] & ~(running & (np.array(keys) == "")[which])
    if unknown.any():
        row = int(np.argmax(unknown))
        raise ConfigError(f"{sheet.place(row)}: {_fault(words[which[row]], name, sheet.headings[column], set(keys))}")
    return np.array([known.get(key, Fate.SURVIVED) for key in keys], int)[which]


def advice(heading: str, keys: set[str]) -> str:
    """The options that would make a status of this column."""
    if keys <= {*ANSWERS, "f"}:
        yes = next((key for key in sorted(keys) if ANSWERS.get(key)), "1")
        return (
            f"give {option('failed', heading)} if {yes} is a failure, "
            f"or {option('censored', heading)} if {yes} is a survivor"
        )
    if keys == {"1", "2"}:
        return (
            f"give {option('failed', f'{heading}:2')} if 2 is a failure, as in R, "
            f"or {option('failed', f'{heading}:1')} if 1 is"
        )
    if keys <= {"-1", "0", "1", "2"} and ("-1" in keys or heading == "c"):
        return f"give {option('censored', heading)} if 0 is a failure, 1 a survivor, -1 left and 2 interval"
    if all(map(str.isdecimal, keys)) and not keys <= {"0", "1", "2", "3"}:
        return f"give {option('failures', heading)} if it counts the units that failed at just that age"
    if sound := sorted(key for key in keys if not key or OUTCOMES.get(key) == Fate.SURVIVED):
        return f"give {option('censored', heading + ':' + ','.join(sound))} if all other rows are failures"
    found = ", ".join(map(shorten, sorted(keys)[:6]))
    return f"give {option('failed', f'{heading}:A,B')}, where A and B are those of {found} that mean a failure"


def _fault(word: str, name: str, heading: str, keys: set[str]) -> str:
    if not word:
        return f"no value for {name}; say whether the unit failed, or remove the row; or {advice(heading, keys)}"
    if status_key(word) in ANSWERS:
        cause = f"under the heading {heading}, {shorten(word)} could mean a failure or a survivor"
    else:
        cause = f"{name} is {shorten(word)}, which is no known status"
    hint = "; the number of units goes in a column count" if word.isdecimal() and not keys <= {"0", "1", "2"} else ""
    return f"{cause}; {advice(heading, keys)}{hint}"
