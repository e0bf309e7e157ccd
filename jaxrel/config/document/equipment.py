"""An equipment list: a table with a row for each group of a plant, which becomes the lowest layer of its config."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxrel.config.document.inputs import KeyPath, fetch, key_names, locate, split_name
from jaxrel.config.document.variables import at
from jaxrel.config.fields.section import Section, forms, spell
from jaxrel.config.fields.values import Kind
from jaxrel.core.errors import ConfigError, reworded, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.tables import Vocabulary, read_table
from jaxrel.formats.tables.columns import TOTAL
from jaxrel.formats.tables.units import warn_of_mixed_times
from jaxrel.formats.text import read_bytes

LIST_KEY = "groups"
_NAME = "name"
_MEANS = {"mttf": "life", "mtbf": "life", "mttr": "repair"}
_FLAGS = {"1": True, "yes": True, "0": False, "no": False}


class _Row(NamedTuple):
    line: int
    keys: dict[str, Any]
    columns: dict[KeyPath, str]  # that gave each key


class EquipmentList:
    """The groups in a CSV file or a workbook. `schema` is that of a plant."""

    def __init__(self, path: str, schema: type[Section], variables: list[str]) -> None:
        self.path, self._group = path, forms(schema)["group"].item
        self._known = [_NAME, *_MEANS, *key_names(self._group)]
        self._texts, self._optional = {_NAME}, set[str]()  # these fill as the header is read
        with at(LIST_KEY):
            content = read_bytes(path)
        table = read_table(
            content,
            self._column,
            Vocabulary(self._known, variables),
            path,
            texts=self._texts,
            optional=self._optional,
            lacking="the plant has no groups",
        )
        if _NAME not in table.columns:
            raise ConfigError(f"{path}: no column '{_NAME}'; each row needs the name of its group")
        warn_of_mixed_times(table.units, path)
        self._rows: dict[str, _Row] = {}
        names = table.columns.pop(_NAME)
        for index, (line, name) in enumerate(zip(table.lines, names, strict=True)):
            if name in self._rows:
                raise ConfigError(f"{path}, line {line}, name: {shorten(name)} is on line {self._rows[name].line} too")
            cells = {column: cells[index] for column, cells in table.columns.items() if cells[index] != ""}
            self._rows[name] = self._row(line, cells)
        if len(names) > 2 and TOTAL.fullmatch(names[-1]):
            raise ConfigError(f"{path}, line {table.lines[-1]}: {shorten(names[-1])} looks like a sum; remove the row")

    @property
    def layer(self) -> dict[str, Any]:
        return {"group": {name: row.keys for name, row in self._rows.items()}}

    def _column(self, heading: str) -> str:
        name = re.sub(r"(?<=\w)\s+(?=\w)", "_", heading.lower())
        if name == _NAME:
            return name
        if name not in _MEANS:
            path = split_name(name)
            if path[0] not in forms(self._group):
                hint = suggestion(name, self._known) or "; the columns are name, mttf, mttr and the keys of a group"
                raise ConfigError(f"{shorten(heading)} is unknown{hint}")
            name = spell(path)
            if locate(self._group, (), name).form in (None, Kind.FILE):
                self._texts.add(name)
        self._optional.add(name)
        return name

    def _row(self, line: int, cells: dict[str, Any]) -> _Row:
        paths = {column: (_MEANS[column], "mean") if column in _MEANS else split_name(column) for column in cells}
        tree: dict[Any, Any] = {}
        for column, path in paths.items():
            if twins := [other for other in paths if other != column and paths[other][: len(path)] == path]:
                raise ConfigError(f"{self.path}, line {line}, {column}: {twins[0]} gives this too; leave one empty")
            holder = tree
            for step in path[:-1]:
                holder = holder.setdefault(step, {})
            holder[path[-1]] = self._value(column, path, cells[column])
        for time in (_MEANS[column] for column in cells if column in _MEANS):
            tree[time] = {"family": "exponential", **tree[time]}
        return _Row(line, _with_lists(tree), {_closed_up(tree, path): column for column, path in paths.items()})

    def _value(self, column: str, path: KeyPath, cell: Any) -> Any:
        if path[-1] == "family":
            return cell.lower()
        if str(cell).lower() in _FLAGS and column not in _MEANS and locate(self._group, (), column).form is Kind.FLAG:
            return _FLAGS[str(cell).lower()]
        return cell

    def refuse_empty_rows(self, document: dict[str, Any]) -> None:
        """A row that has no keys, even from the config, is a subheading or a remark."""
        for name, row in self._rows.items():
            if fetch(document, ("group", name)) == {}:
                raise ConfigError(f"{self.path}, line {row.line}: {shorten(name)} has no values; remove the row")

    @contextlib.contextmanager
    def placing_errors(self, document: dict[str, Any]) -> Iterator[None]:
        """Give the row and the column in an error about a key, unless `document` has overridden that key."""
        try:
            yield
        except ConfigError as error:
            raise reworded(error, self._placed(str(error), document)) from None

    def _placed(self, message: str, document: dict[str, Any]) -> str:
        for name in sorted(self._rows, key=len, reverse=True):
            if found := re.match(rf"group\.{re.escape(name)}(?:\.([\w.,\[\]]+))?: ", message):
                row, path = self._rows[name], split_name(found[1]) if found[1] else ()
                now = fetch(document, ("group", name, *path))
                if now != fetch(row.keys, path) and path[-1:] != ("data",):  # a file's name is absolute by now
                    break
                within = (one for key, one in row.columns.items() if key[: len(path)] == path[: len(key)])
                columns = ", ".join(within) or spell(path) or _NAME
                return f"{self.path}, line {row.line}, {columns}: {message[found.end() :]}"
        return message


def _with_lists(tree: Any) -> Any:
    """Tables whose keys are positions become lists, with no gaps for the entries that a row leaves empty."""
    if not isinstance(tree, dict):
        return tree
    if tree and all(isinstance(step, int) for step in tree):
        return [_with_lists(tree[step]) for step in sorted(tree)]
    return {step: _with_lists(inner) for step, inner in tree.items()}


def _closed_up(tree: Any, path: KeyPath) -> KeyPath:
    """Where `path` leads once the gaps are closed."""
    if not path:
        return ()
    step = sorted(tree).index(path[0]) if isinstance(path[0], int) else path[0]
    return (step, *_closed_up(tree[path[0]], path[1:]))
