"""The reachable states of a program and the moves between them, which no continuous constant changes."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Number
from jaxrel.formats.prism import kernel
from jaxrel.formats.prism.bytecode import translate
from jaxrel.formats.prism.constants import structural_constants
from jaxrel.formats.prism.evaluation import BAD_MODULUS, NOT_FINITE, Evaluator
from jaxrel.formats.prism.kernel import CHOICES, EXPANDED, FAULTY_INSTRUCTION, MOVES, STATES, Scratch, Search, Stop
from jaxrel.formats.prism.layout import Layout
from jaxrel.formats.prism.program import Program

_FIRST_ROOM = 1 << 12
_WORK_PER_CALL = 1 << 25  # instructions, at most; between calls, progress is shown and Ctrl-C is heard
_QUIET_SECONDS = 1.0


class StateSpace(NamedTuple):
    """States are numbered breadth first, so the initial ones come first. `kernel.Search` explains the arrays."""

    layout: Layout
    packed: np.ndarray
    initial: int  # how many
    alternatives: np.ndarray
    targets: np.ndarray
    choices: list[tuple[np.ndarray, np.ndarray]]  # states and offsets, for each update of `Program.commands` in turn

    def spell(self, state: int) -> str:
        return self.layout.spell(self.packed, state)

    def variables(self) -> dict[str, np.ndarray]:
        return self.layout.unpacked(self.packed)


def explore(program: Program, constants: Mapping[str, Number]) -> StateSpace:
    """Search once for each set of values of the structural constants."""
    return _explore(program, tuple((name, constants[name]) for name in sorted(structural_constants(program))))


@functools.lru_cache(maxsize=2)
def _explore(program: Program, structural: tuple[tuple[str, float], ...]) -> StateSpace:
    layout = Layout(program, Evaluator(dict(structural)))
    tables, places = translate(program, dict(structural), layout.fields)
    initial, updates = layout.initial_states(), len(tables.possible)
    search = Search(
        np.array([0, len(initial), 0, 0, -1]),
        initial,
        np.empty(0, np.int32),
        np.empty(0),
        np.empty(_FIRST_ROOM, np.int32),
        np.empty((_FIRST_ROOM, 3), np.int32),
    )
    search = _with_room(search, max(len(initial), min(_FIRST_ROOM, layout.most_states)))
    shapes = (len(tables.guards),), (updates + 1, layout.words), (len(tables.command_starts), 3), (layout.words,)
    scratch = Scratch(*(np.zeros(shape, np.int64) for shape in shapes))
    counts, step = search.counts, 1 + _WORK_PER_CALL // (1 + len(tables.instructions) + updates + len(layout.fields))
    with _progress() as report:
        while counts[EXPANDED] < counts[STATES]:
            stop = kernel.expand(tables, search, scratch, int(counts[EXPANDED]) + step)
            if (faulty := counts[FAULTY_INSTRUCTION]) >= 0:
                cause = BAD_MODULUS if tables.instructions[faulty, 0] == kernel.Code.MOD else NOT_FINITE
                places[faulty].fail(f"{cause}, in the state {layout.spell(search.states, counts[EXPANDED])}")
            search = _grown(search, stop, layout, program.path)
            report(int(counts[STATES]))

    choices, size = search.choices[: counts[CHOICES]], counts[STATES]
    # NumPy sorts narrow integers by radix.
    chosen = choices[:, 1].astype(np.min_scalar_type(updates))
    order = np.argsort(chosen, kind="stable")
    ends = np.cumsum(np.bincount(chosen, minlength=updates))[:-1]
    by_update = zip(np.split(choices[:, 0][order], ends), np.split(choices[:, 2][order], ends), strict=True)
    packed, targets = search.states[:size], search.targets[: counts[MOVES]]
    return StateSpace(layout, packed, len(initial), search.alternatives[:size], targets, list(by_update))


def _grown(search: Search, stop: Stop, layout: Layout, path: str) -> Search:
    """The search with more room for what ran out."""

    def larger(array: np.ndarray, most: int, what: str) -> int:
        if len(array) >= most:
            raise LimitError(f"{path}: the model has more than {most:,} {what}, which is the limit")
        return min(4 * len(array), most)

    if stop is Stop.STATES_FULL:
        return _with_room(search, larger(search.states, layout.most_states, "states"))
    if stop is Stop.MOVES_FULL:
        room = larger(search.targets, limits.MAX_FORMED_ENTRIES, "transitions")
        return search._replace(targets=_resized(search.targets, room))
    if stop is Stop.CHOICES_FULL:
        room = larger(search.choices, limits.MAX_PRISM_CHOICES, "enabled updates over all its states")
        return search._replace(choices=_resized(search.choices, room))
    return search


def _with_room(search: Search, room: int) -> Search:
    states, slots = _resized(search.states, room), np.full(1 << (2 * room - 1).bit_length(), -1, np.int32)
    kernel.index_states(states, slots, int(search.counts[STATES]))
    return search._replace(states=states, slots=slots, alternatives=_resized(search.alternatives, room))


def _resized(array: np.ndarray, length: int) -> np.ndarray:
    larger = np.empty((length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int], None]]:
    """Count the states on a terminal, once the search has taken a while."""
    began = time.monotonic()
    bars: list[Any] = []

    def report(states: int) -> None:
        if bars:
            bars[0].update(states - bars[0].n)
        elif time.monotonic() - began >= _QUIET_SECONDS and sys.stderr and sys.stderr.isatty():
            from tqdm import tqdm

            bars.append(tqdm(desc="exploring", initial=states, unit=" states", unit_scale=True, leave=False))

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()
