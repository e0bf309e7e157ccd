"""A result file as labelled data."""

import os
import warnings
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxrel.analysis.caveats import none_qualifies
from jaxrel.analysis.goals import UNRANKED, Goal, choose_goal, natural_goal
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.summary import why_unranked
from jaxrel.analysis.table import Table
from jaxrel.core.errors import ConfigError
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.store import open_file
from jaxrel.store.draws import read_draws, read_sampling_errors
from jaxrel.store.reader import count_failures, read_notes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def open_results(path: str | os.PathLike[str]) -> "Results":
    """Open the result of a sweep or an optimisation. One that has not finished is read as it stands.

    Args:
        path: The HDF5 file that `sweep` or `optimize` wrote.

    Returns:
        Its designs, as `Results`.

    Raises:
        ConfigError: If the file is missing, damaged or not a result file.

    Examples:
        >>> import jaxrel
        >>> study = {"extends": "configs/pumps.toml", "sweep": {"grid": {"life": [30, 60, 90]}}}
        >>> _ = jaxrel.sweep(study, "lives.h5", progress=False)
        >>> with jaxrel.open_results("lives.h5") as results:
        ...     results["life"].tolist()
        [30.0, 60.0, 90.0]
    """
    return Results(path)


class Results:
    """The designs of one result file. Columns are read when asked for, so the file may be larger than memory.

    The file stays open until `close`, the end of a `with` block, or the last reference to this object goes.

    Args:
        path: The HDF5 file that `sweep` or `optimize` wrote.

    Examples:
        The methods' examples read this file too.

        >>> import jaxrel
        >>> study = {"extends": "configs/pumps.toml", "sweep": {"grid": {"life": [30, 60, 90]}}}
        >>> _ = jaxrel.sweep(study, "lives.h5", progress=False)
        >>> with Results("lives.h5") as results:
        ...     len(results), results.inputs, results.complete, results.failures
        (3, ['life'], True, {})
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        stack = ExitStack()
        self._finalizer = weakref.finalize(self, stack.close)
        try:
            self.table = Table(stack.enter_context(open_file(path)))
        except KeyError:
            self.close()
            raise ConfigError(f"{path}: the result file is damaged: a part of it is missing") from None

    def close(self) -> None:
        """Close the file. Data that has been read stays valid."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self.table.size

    def __repr__(self) -> str:
        state = "" if self.complete else ", unfinished"
        return f"<Results of {self.path}: {len(self):,} designs{state}; inputs {', '.join(self.inputs) or 'none'}>"

    def __getitem__(self, name: str) -> np.ndarray:
        """Return one column, such as `"a"`, `"profit_rate"` or `"profit@1000"`."""
        return self.table.read(self.table.resolve(name))

    @property
    def columns(self) -> list[str]:
        """The names of all columns, inputs and measures among them."""
        return list(self.table.columns)

    @property
    def inputs(self) -> list[str]:
        """The names of the columns that hold inputs."""
        return list(self.table.inputs)

    @property
    def labels(self) -> list[str]:
        """The names of the columns of text that a table of designs brought along, such as `name` or `comment`."""
        return list(self.table.labels)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each input whose heading gave one, as `life [days]` does."""
        return dict(self.table.units)

    @property
    def attrs(self) -> dict[str, Any]:
        """The file's root attributes, such as `config`, `backend` and `versions`."""
        return dict(self.table.attrs)

    @property
    def complete(self) -> bool:
        """Whether the study has finished."""
        return self.table.complete

    @property
    def failures(self) -> dict[str, int]:
        """How many designs failed for each reason, the commonest first."""
        return count_failures(self.table.file)

    @property
    def notes(self) -> list[str]:
        """What the config of the best design approximates, and how."""
        return read_notes(self.table.file)

    @property
    def error_estimate(self) -> ErrorEstimate | None:
        """What that may do to the measures of the design that `best()` puts first; None if the file does not say."""
        return self.table.error_estimate

    @property
    def sampling_errors(self) -> dict[str, float]:
        """The sampling error of each statistic of the design that `best()` puts first; empty without statistics."""
        found = read_sampling_errors(self.table.file)
        return found.errors if found else {}

    @property
    def draws(self) -> dict[str, dict[int, np.ndarray]]:
        """The main uncertain measures in every draw, by measure and then by design, for the best few designs."""
        rows, measures = read_draws(self.table.file)
        return {name: dict(zip(rows.tolist(), dataset[:], strict=True)) for name, dataset in measures.items()}

    def to_pandas(self, columns: Sequence[str] | None = None, *, where: str | None = None) -> "pd.DataFrame":
        """Return a row for each design that meets `where`, failed ones too, indexed by its place in the file.

        Args:
            columns: The columns to read; by default all.
            where: A condition on the columns; by default every design meets it.

        Returns:
            A data frame whose index is `design`.

        Examples:
            >>> open_results("lives.h5").to_pandas(["life"], where="life > 40").to_dict()
            {'life': {1: 60.0, 2: 90.0}}
        """
        rows = slice(None) if where is None else np.concatenate(list(Selection(self.table, where).blocks()))
        return self._frame(rows, columns)

    def to_xarray(self, *, gridded: bool = True) -> "xr.Dataset":
        """Return a dataset with a dimension for each axis of the grid, and NaN where `where` removed a design.

        Samples and table rows lie along `point`. With `gridded=False`, or no grid, the one dimension is `design`.

        Args:
            gridded: Whether to fold the designs back into the grid.

        Returns:
            A dataset with a variable for each measure.

        Examples:
            >>> open_results("lives.h5").to_xarray()["profit_rate"].dims
            ('life',)
        """
        from jaxrel.analysis.gridding import to_dataset

        return to_dataset(self.table, gridded)

    def best(
        self,
        maximize: str | None = None,
        *,
        minimize: str | None = None,
        where: str | None = None,
        top: int | None = 10,
    ) -> "pd.DataFrame":
        """Return the `top` designs that meet `where`, the best first.

        Failed designs do not compete, and nor do those that miss the `require` of the config's `[report]`.

        With no measure named, they go by the optimiser's ranking, or else by profit rate, availability or another
        measure of which it is known whether more is better.

        Args:
            maximize: The column in which higher is better.
            minimize: The column in which lower is better, in place of `maximize`.
            where: A condition on the columns; by default every design meets it.
            top: The most designs to return, or None for all.

        Returns:
            A data frame like that of `to_pandas`.

        Raises:
            ConfigError: If no measure is named, and the file has none whose better direction is known.

        Examples:
            >>> open_results("lives.h5").best("availability", top=2)["life"].tolist()
            [90.0, 60.0]
        """
        if top is not None and top < 0:
            raise ConfigError(f"top: it must be at least 0, not {top}")
        goal = choose_goal(self.table, maximize, minimize)
        if goal == UNRANKED and minimize is None:
            why, name = why_unranked(self.table)
            raise ConfigError(
                f"no design is the best, since {why}; write best(maximize={name!r}) or best(minimize={name!r})"
            )
        selection = Selection(self.table, where)
        if not len(rows := selection.best(goal, top)) and (note := none_qualifies(selection, goal)):
            warnings.warn(note, stacklevel=2)
        return self._frame(rows)

    def pareto(
        self,
        first: str,
        second: str,
        *,
        minimize: str | Sequence[str] = (),
        maximize: str | Sequence[str] = (),
        where: str | None = None,
    ) -> "pd.DataFrame":
        """Return the designs that no other beats on both measures.

        A measure is better in its own direction: higher `availability`, lower `unavailability`. Where that is not
        known, higher is taken as better, with a warning if no direction was given at all. Values that are equal to
        the solver's accuracy count as equal.

        Args:
            first: One measure, or any other column of numbers.
            second: The other.
            minimize: Those of the two in which lower is better.
            maximize: Those of the two in which higher is better.
            where: A condition on the columns; by default every design meets it.

        Returns:
            A data frame like that of `to_pandas`.

        Examples:
            >>> open_results("lives.h5").pareto("availability", "profit_rate")["life"].tolist()
            [90.0]
        """
        given: dict[str, Goal] = {}
        for option, names in (("minimize", minimize), ("maximize", maximize)):
            for name in [names] if isinstance(names, str) else names:
                if name not in (first, second):
                    raise ConfigError(f"{option}: {name!r} is neither {first!r} nor {second!r}")
                goal = choose_goal(self.table, **{option: name})
                if given.setdefault(name, goal) != goal:
                    raise ConfigError(f"{name}: maximize it or minimize it, not both")
        goals = []
        for name in (first, second):
            known = given.get(name) or natural_goal(self.table, name)
            if not known and not given:
                warnings.warn(f"higher {name} is taken as better; name it in maximize or minimize", stacklevel=2)
            goals.append(known or choose_goal(self.table, name))
        return self._frame(Selection(self.table, where).pareto(*goals))

    def report(self, path: str | os.PathLike[str], *, maximize: str | None = None, minimize: str | None = None) -> None:
        """Write one self-contained HTML page of plots and tables.

        Args:
            path: Where to write the page.
            maximize: The column in which higher is better; by default designs are ranked as by `best`.
            minimize: The column in which lower is better, in place of `maximize`.

        Examples:
            >>> open_results("lives.h5").report("lives.html")
            >>> "<html" in Path("lives.html").read_text("utf-8")
            True
        """
        from jaxrel.analysis.report import write_report

        write_report(self.table, self.path, Path(path), choose_goal(self.table, maximize, minimize))

    def _frame(self, rows: slice | np.ndarray, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        import pandas as pd

        names = self.table.columns[1:] if columns is None else [self.table.resolve(name) for name in columns]
        index = pd.Index(self.table.read("design", rows), name="design")
        frame = pd.DataFrame({name: self.table.read(name, rows) for name in names}, index=index, copy=False)
        if units := {name: unit for name, unit in self.units.items() if name in names}:
            frame.attrs["units"] = units
        return frame
