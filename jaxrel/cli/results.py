"""`jaxrel show` and `jaxrel report`."""

import sys
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from jaxrel.analysis import Results, open_results
from jaxrel.analysis.caveats import caveats, none_qualifies
from jaxrel.analysis.cells import counted, printable, write_csv
from jaxrel.analysis.goals import UNRANKED, Goal, choose_goal, natural_goal
from jaxrel.analysis.rivals import rival_notes
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.summary import (
    census,
    design_rows,
    draw_warnings,
    input_rows,
    key_measures,
    ranking,
    sampling_error_rows,
    why_unranked,
)
from jaxrel.analysis.table import Table
from jaxrel.cli.error_estimates import print_errors_of_best, tell_warnings
from jaxrel.cli.terminal import Exit, print_table, tell

TOP = 10
MAX_REASONS_PRINTED = 10


def report(options: Namespace) -> Exit:
    with open_results(options.file) as results:
        results.report(options.output, maximize=options.max, minimize=options.min)
        if choose_goal(results.table, options.max, options.min) == UNRANKED:
            tell(f"note: {_how_to_rank(results.table, 'report')}")
        _warn(results)
    tell(f"wrote {options.output}")
    return Exit.DONE


def show(options: Namespace) -> Exit:
    with open_results(options.file) as results:
        table = results.table
        selection = Selection(table, options.where, "--where")
        front = [_front_goal(table, text) for text in options.pareto or ()]
        goal = front[0] if front else choose_goal(table, options.max, options.min)
        more = [table.resolve(name) for name in options.measure]
        if options.csv:
            if not results.complete:
                tell(f"note: {census(table)}")
            if front:
                batches = iter([selection.pareto(*front)[: options.top]])
            elif options.max is None and options.min is None and options.top is None:
                batches = selection.blocks()
            else:
                if goal == UNRANKED:
                    tell(f"note: {_how_to_rank(table, 'show')}")
                if unmet := none_qualifies(selection, goal):
                    tell(f"note: {unmet}")
                batches = iter([selection.best(goal, options.top)])
            write_csv(table, batches, sys.stdout)
            _warn(results)
            return Exit.DONE

        _print_summary(results)
        if options.where is not None:
            print(f"Where {printable(options.where)}: {counted(selection.count(), 'design')}\n")
        if front:
            rows = selection.pareto(*front)
            title = f"Pareto front of {front[0]} and {front[1]}, {counted(len(rows), 'design')}"
            _print_designs(printable(title), selection, goal, rows[: options.top], [front[1].column, *more])
        else:
            print_best(selection, goal, TOP if options.top is None else options.top, more)
        print_sampling_errors(table, [goal.column, *more])
        print_errors_of_best(table, more)
        _warn(results)
    return Exit.DONE


def print_best(selection: Selection, goal: Goal, top: int, more: Sequence[str] = ()) -> None:
    table, rows = selection.table, selection.best(goal, top)
    if goal == UNRANKED:
        _print_designs("Designs, in the file's order", selection, goal, rows, more)
        notes = [_how_to_rank(table, "show")] if len(rows) and table.size > 1 else []
    else:
        _print_designs(f"Best designs, by {ranking(table, goal)}", selection, goal, rows, more)
        notes = [
            note for row in rows[:1] for find in (rival_notes, caveats) for note in find(selection, goal, int(row))
        ]
    if not len(rows) and (unmet := none_qualifies(selection, goal)):
        notes = [unmet]
    for note in notes:
        print(f"\nNote: {note}.")


def _how_to_rank(table: Table, command: str) -> str:
    why, name = why_unranked(table)
    return f"no design is the best, since {why}; to rank them, give jaxrel {command} --max {name} or --min {name}"


def print_sampling_errors(table: Table, more: Sequence[str] = ()) -> None:
    """Print those of the best design: for its stationary statistics, and for the others in the table of designs."""
    if rows := sampling_error_rows(table, [*key_measures(table, choose_goal(table)), *more, *table.stationary]):
        print_table(f"\nSampling errors of {table.draws:,} draws, at 95% confidence:", rows, left=(0,))


def _warn(results: Results) -> None:
    tell_warnings(results.error_estimate)
    for warning in draw_warnings(results.table):
        tell(f"warning: {warning}")


def _print_designs(title: str, selection: Selection, goal: Goal, rows: np.ndarray, more: Sequence[str]) -> None:
    if len(rows):
        print_table(f"{title}:", design_rows(selection, goal, rows, more))
    else:
        print(f"{title}: none")


def _print_summary(results: Results) -> None:
    print(f"{printable(str(results.path))}: {census(results.table)}\n")
    if results.inputs:
        print_table("Inputs:", input_rows(results.table), left=(0, 1))
        print()
    if results.notes:
        print_table("Notes:", [[printable(note)] for note in results.notes], left=(0,))
        print()
    if failures := [[f"{count:,}", printable(reason)] for reason, count in results.failures.items()]:
        rest = len(failures) - MAX_REASONS_PRINTED
        others = [["", f"and {counted(rest, 'other reason')}"]] if rest > 0 else []
        print_table("Failed designs:", failures[:MAX_REASONS_PRINTED] + others, left=(1,))
        print()


def _front_goal(table: Table, text: str) -> Goal:
    if text.startswith("min:"):
        return choose_goal(table, minimize=text.removeprefix("min:"))
    if text.startswith("max:"):
        return choose_goal(table, text.removeprefix("max:"))
    if (goal := natural_goal(table, text)) is None:
        tell(printable(f"note: higher {text} is taken as better; write max:{text} or min:{text} to say which"))
    return goal or choose_goal(table, text)
