"""The rows of a table's text, and which of them are comments."""

import csv
import io
import re
from collections.abc import Iterator

from jaxrel.core.errors import ConfigError
from jaxrel.formats.numbers import NUMBER, is_error_value

Row = tuple[int, list[str]]  # a line number and its cells


def split_rows(text: str, delimiter: str, place: str) -> Iterator[Row]:
    """The rows that hold anything, comments too, without stray spaces and empty cells at the end."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    brackets = "[" in text or "{" in text
    try:
        for raw in reader:
            cells = [cell if "\n" in cell and delimiter in cell else cell.strip().strip("\u200b\ufeff") for cell in raw]
            cells = _rejoin(cells, delimiter) if brackets else cells
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise ConfigError(f"{place}, line {reader.line_num}: {error}") from None


def is_comment(cells: list[str], width: int, labelled: int = 0) -> bool:
    """Whether a row of a table `width` columns wide is a comment. The first `labelled` columns are labels."""
    first = cells[0]
    if not first.startswith("#"):
        return False
    if not first.strip("#"):  # a rule between comments, or a number too wide for its cell
        return (len(cells) == 1 and width > 1) or (first == "#" and not labelled)
    if labelled and len(cells) > labelled and not re.match(r"#+\s+\D", first):
        return False  # a serial number, such as #12
    if len(cells) == 1 and width > 1 and not re.search("[A-Z/!?]", first):
        return True  # in a script with no capitals to tell a remark from an error value
    return not is_error_value(first)


def swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds rows of the table, as it does after a stray quote."""
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(cells) >= width and any(NUMBER.fullmatch(one.strip()) for one in cells) for cells in later)


def _rejoin(cells: list[str], delimiter: str) -> list[str]:
    """Undo the split of an unquoted `repair.matrix[1,2]` or `[1, 2, 2]`."""
    joined: list[str] = []
    depth = 0
    for cell in cells:
        if depth > 0:
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
        depth = max(depth + cell.count("[") + cell.count("{") - cell.count("]") - cell.count("}"), 0)
    return cells if depth else joined
