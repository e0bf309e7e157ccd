"""Tell a column of labels, such as names and comments, from one of an input whose heading is misspelt."""

import difflib
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxrel.formats.numbers import BLANKS, DATE

HINT = "if the column only labels the rows, put label, id, name or note in its heading"

_LABEL_WORD = re.compile(
    r"(?:label|id|name|note|comment|remark|description|index|unnamed|tag|title|scenario|variant|ref|reference"
    r"|nr|nummer|n[uú]m[eé]ro|nom|nombre|nome|bemerkung|kommentar|commentaire|comentario)s?"
)
# Beside other words these may be part of a quantity, as in "no of units" or "design life".
_LABEL_HEADINGS = re.compile(
    r"#|n[°º]|(?:(?:case|design|option|row|run|serial|trial) ?)?(?:no|number|#)?|row names|level 0"
)
_FLAGS = ("true", "false", "yes", "no")
_NEAR = 0.8  # difflib's likeness from which a heading may be a misspelt input
_LOOKED_AT = 1000  # cells


class Vocabulary(NamedTuple):
    """What a heading may be a slip for, and the variables that a cell may mention."""

    names: Collection[str]
    variables: Collection[str] = ()


def is_label(heading: str, cells: Sequence[str], vocabulary: Vocabulary) -> bool:
    """Whether a column that names no input holds labels: its heading says so, or its cells are words."""
    lowered = heading.lower()
    words = re.findall(r"[^\W_]+[°º]?|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    if not any(word[0].isalpha() or word == "#" for word in words):
        return False
    filled = [cell for cell in cells[:_LOOKED_AT] if cell and cell.lower() not in BLANKS]
    values = 2 * sum(_is_value(cell, vocabulary.variables) for cell in filled) >= max(len(filled), 1)
    names = [name.lower() for name in vocabulary.names]
    if (section := re.match(r"(\w+)[.\[]\w", lowered)) and difflib.get_close_matches(section[1], names, 1, _NEAR):
        return False
    if _LABEL_HEADINGS.fullmatch(" ".join(words)) or any(map(_LABEL_WORD.fullmatch, words)):
        return not (values and difflib.get_close_matches(lowered, names, 1, _NEAR))
    leaves = [name.rpartition(".")[2] for name in names]
    return not values and not difflib.get_close_matches("_".join(words), [*names, *leaves], 1, _NEAR)


def _is_value(cell: str, variables: Collection[str]) -> bool:
    if cell.lower() in _FLAGS or cell[0] in "[{":
        return True
    if re.match(r"[-+−$€£(]* ?[.,]?[0-9]", cell):
        return not DATE.fullmatch(cell)
    names = re.findall(r"[^\W\d]\w*+(?!\()", cell)
    return bool(names) and all(name in variables for name in names)
