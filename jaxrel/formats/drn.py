"""Read a CTMC or a DTMC from a DRN file."""

import functools
import io
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple, NoReturn

import numpy as np

from jaxrel.core import limits
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.text import Attachment, decode, unpacked

ROW_SLACK = 1e-5  # probabilities written to six digits may miss 1 by this much
TEN_DIGITS = 2e-9  # and Storm's own numbers by this much
RARE_SLACK = 1e-3  # beyond rounding, the share of all but its largest probability by which a row may miss 1

_FLOAT_ROUNDING = 1e-14
_STATE = re.compile(r"state\s+([0-9]{1,12})(?![^\s!\[])\s*(?:!\s*([^\s\[]+))?\s*(?:\[([^\]]*)\])?(.*)")
_ACTION = re.compile(r"action\b[^\[]*(?:\[([^\]]*)\]\s*)?")
_WORD = re.compile(r'"([^"]+)"|(\S+)')


class ExplicitChain(NamedTuple):
    """A chain state by state. Its moves include the self-loops."""

    discrete: bool
    size: int
    sources: np.ndarray
    targets: np.ndarray
    values: np.ndarray
    labels: dict[str, np.ndarray]  # the states that carry each
    rewards: dict[str, np.ndarray]  # state and action rewards together, per time


@functools.lru_cache(maxsize=2)
def read_drn(file: Attachment) -> ExplicitChain:
    """Parse a file, or raise ConfigError with the line and the cause."""
    return _Reader(file.path, decode(unpacked(file.content, file.path, limits.MAX_FILE_BYTES), file.path)).read()


def _words(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(text)]


def _rounding(numbers: list[str]) -> float:
    """How much these numbers may have lost to rounding. One with under three digits is taken as exact."""
    written = (Decimal(number).as_tuple() for number in numbers if "/" not in number and "$" not in number)
    return sum(0.5 * 10.0 ** min(int(number.exponent), 0) for number in written if len(number.digits) >= 3)


def _lost_digits(numbers: Sequence[float]) -> float:
    """How much rounding may explain in a row whose numbers all have as many digits as its longest, and at least two."""
    written = [Decimal(repr(float(number))).normalize() for number in numbers if number]
    digits = max([2, *(len(number.as_tuple().digits) for number in written)])
    coarsest = max((number.adjusted() for number in written), default=0) - digits + 1
    return sum(0.5 * 10.0 ** min(coarsest, int(number.as_tuple().exponent)) for number in written)


class _Reader:
    def __init__(self, path: str, text: str) -> None:
        self.path, self.line = path, 0
        self.lines = self._lines(text)
        self.starts, self.targets = array("q"), array("q")
        self.values, self.exit_rates = array("d"), array("d")
        self.labels: dict[str, list[int]] = defaultdict(list)
        self.state_rewards, self.action_rewards = array("d"), array("d")
        self.reward_names: list[str] = []
        self.unnamed_at: int | None = 0  # where a reward model without a name would be, until the first rewards tell
        self.placeholders: dict[str, float] = {}
        self.written = ""  # the latest line, with its spaces
        self.last_numbers: list[str] = []
        # Storm ends every line. A file that stops within one may have lost digits, so it is trusted less.
        self.open_ended = not text.rstrip(" \t").endswith("\n")

    def _lines(self, text: str) -> Iterator[str]:
        for self.line, self.written in enumerate(io.StringIO(text), 1):
            if (line := self.written.strip()) and not line.startswith("//"):
                yield line

    def fail(self, cause: str) -> NoReturn:
        line = self.line
        hint = "; the file may be truncated" if next(self.lines, None) is None else ""
        raise ConfigError(f"{self.path}, line {line}: {cause}{hint}")

    def number(self, text: str) -> float:
        if text in self.placeholders:
            return self.placeholders[text]
        try:
            numerator, slash, denominator = text.partition("/")
            value = int(numerator) / int(denominator) if slash else float(text)
        except (ValueError, ArithmeticError):
            symbolic = re.search(r"[A-Za-df-z$]", text)
            self.fail(f"{shorten(text)} is not a number" + "; parametric models are not supported" * bool(symbolic))
        if not math.isfinite(value):
            self.fail(f"{shorten(text)} is not a finite number")
        return value

    def read(self) -> ExplicitChain:
        discrete, size = self.header()
        self.body(size)
        found = len(self.starts)
        may_end_bare = not (discrete or self.open_ended) and found and self.exit_rates[-1] == 0
        if found < size or (self.starts[-1] == len(self.values) and not may_end_bare):
            where = f"in state {found - 1}" if found else "before the first"
            raise ConfigError(f"{self.path}: truncated: it declares {size:,} states, but ends {where}")
        sources = np.repeat(np.arange(size), np.diff(self.starts, append=len(self.values)))
        values = np.array(self.values)
        totals = np.bincount(sources, values, size)
        self.check_totals(totals, np.ones(size) if discrete else np.array(self.exit_rates), discrete)
        shape = (size, len(self.reward_names))
        # An action's reward is earned at each jump. The rate after "!" was rounded apart, so the sum stands for it.
        jumps = 1.0 if discrete else totals[:, None]
        rewards = np.reshape(self.state_rewards, shape) + np.reshape(self.action_rewards, shape) * jumps
        return ExplicitChain(
            discrete,
            size,
            sources,
            np.array(self.targets),
            values / totals[sources] if discrete else values,
            {name: np.unique(states) for name, states in self.labels.items()},
            dict(zip(self.reward_names, rewards.T, strict=True)),
        )

    def header(self) -> tuple[bool, int]:
        """Whether time is discrete, and the number of states."""
        entries: dict[str, str] = {}
        key = ""
        for line in self.lines:
            if line == "@model":
                break
            if heading := re.match(r"@(\w+):?(.*)", line):
                key, line = heading.groups()
            elif not key:
                raise ConfigError(f"{self.path}: not a DRN file, which begins with @type")
            elif key == "placeholders":
                name, colon, value = map(str.strip, line.partition(":"))
                if not (colon and name.startswith("$")):
                    self.fail(f"expected '$name : value', not {shorten(line)}")
                if not entries.get("parameters"):
                    self.placeholders[name] = self.number(value)
                continue
            elif key == "reward_models":
                # Storm puts a space after each name, so an empty name shows as a space too many.
                self.unnamed_at = len(_words(re.split(r"^ |  ", self.written, maxsplit=1)[0]))
            if len(entries.get(key, "")) < 10**6:
                entries[key] = f"{entries.get(key, '')} {line}".strip()
        else:
            raise ConfigError(f"{self.path}: truncated, or not a DRN file: it has no @model")
        kind, numbers = entries.get("type", ""), entries.get("value_type", "double").lower()
        if kind.upper() not in ("CTMC", "DTMC"):
            raise ConfigError(f"{self.path}: its @type is {shorten(kind)}, but only CTMC and DTMC are supported")
        if entries.get("parameters") or numbers not in ("double", "rational", "exact"):
            what = "interval" if "interval" in numbers else "parametric"
            raise ConfigError(f"{self.path}: {what} models are not supported; export it with a number for each value")
        if not re.fullmatch("0*[1-9][0-9]{0,30}", count := entries.get("nr_states", "")):
            raise ConfigError(f"{self.path}: @nr_states must be a positive whole number, not {shorten(count)}")
        limits.require_states(int(count), self.path)
        self.reward_names = _words(entries.get("reward_models", ""))
        if len(set(self.reward_names)) < len(self.reward_names):
            raise ConfigError(f"{self.path}: two reward models have the same name")
        return kind.upper() == "DTMC", int(count)

    def body(self, size: int) -> None:
        actions = 0
        for line in self.lines:
            if line[0].isdigit() and self.starts:
                actions = actions or 1  # the line `action` may be left out
                target, colon, text = line.partition(":")
                if not colon or not re.fullmatch(r"[0-9]{1,12}\s*", target):
                    self.fail(f"expected 'state : value', not {shorten(line)}")
                if int(target) >= size:
                    self.fail(f"a move to state {int(target)}, but the last state is {size - 1}")
                if (value := self.number(text.strip())) < 0:
                    self.fail(f"a rate or probability must not be negative, but this is {value:g}")
                self.targets.append(int(target))
                self.values.append(value)
                self.last_numbers.append(text.strip())
            elif state := _STATE.fullmatch(line):
                self.state(state, size)
                actions = 0
            elif self.starts and (action := _ACTION.fullmatch(line)):
                if (actions := actions + 1) > 1:
                    self.fail("a second action in one state, but a CTMC or a DTMC has no choices")
                rewards = self.rewards(action[1])
                self.action_rewards[len(self.action_rewards) - len(rewards) :] = rewards
            else:
                self.fail(f"expected {'a move, ' * actions}'state' or 'action', not {shorten(line)}")

    def state(self, match: re.Match, size: int) -> None:
        number, exit_rate, rewards, labels = match.groups()
        state = len(self.starts)
        if state >= size:
            self.fail(f"more than the {size:,} states that @nr_states declares")
        if int(number) != state:
            self.fail(f"state {number} is where state {state} is due")
        if labels.lstrip().startswith("[") or labels.count('"') % 2:
            self.fail("a bracket or a quote is not closed")
        earned = self.rewards(rewards)
        self.starts.append(len(self.values))
        self.exit_rates.append(self.number(exit_rate) if exit_rate else math.nan)
        self.last_numbers = [exit_rate] if exit_rate else []
        self.state_rewards.extend(earned)
        self.action_rewards.extend(self.rewards(None))
        for label in _words(labels):
            self.labels[label].append(state)

    def rewards(self, text: str | None) -> "array[float]":
        if not text or not text.strip():
            return array("d", [0.0]) * len(self.reward_names)
        values = array("d", (self.number(entry.strip()) for entry in text.split(",")))
        if self.unnamed_at is not None and len(values) == len(self.reward_names) + 1:
            self.reward_names.insert(self.unnamed_at, "unnamed" if "default" in self.reward_names else "default")
            for earlier in (self.state_rewards, self.action_rewards):
                earlier.extend([0.0] * len(self.starts))
        self.unnamed_at = None
        if len(values) != len(self.reward_names):
            self.fail(f"{len(values)} rewards for {len(self.reward_names)} reward models")
        return values

    def check_totals(self, totals: np.ndarray, declared: np.ndarray, discrete: bool) -> None:
        """Probabilities must sum to 1. A file cut among its last moves shows only in a sum that falls short."""
        missing = np.divide(declared - totals, declared, out=np.zeros(len(totals)), where=declared > 0)
        usual = max(TEN_DIGITS, 10 * np.abs(missing[:-1]).max(initial=0))
        whole_numbers = self.last_numbers[:-1] if self.open_ended else self.last_numbers
        slack = usual + _rounding(whole_numbers) / max(declared[-1], 1e-300)
        # A number that lost its exponent is too large.
        if missing[-1] > slack or (self.open_ended and -missing[-1] > slack):
            sums = f"sum to {totals[-1]:.12g}, not {declared[-1]:.12g}"
            raise ConfigError(f"{self.path}: truncated, it seems: the moves of its last state {sums}")
        if discrete and abs(missing[worst := np.abs(missing).argmax()]) > ROW_SLACK:
            raise ConfigError(f"{self.path}: the probabilities of state {worst} sum to {totals[worst]:.12g}, not 1")
        if len(bare := np.flatnonzero((totals == 0) & (declared > 0))):
            raise ConfigError(f"{self.path}: state {bare[0]} has an exit rate but no moves")
        values, ends = np.array(self.values), np.append(self.starts[1:], len(self.values)).astype(int)
        slacks = ROW_SLACK * totals
        if discrete:  # beside a chance near 1, any rare one is within that slack, however wrong it is
            slacks = RARE_SLACK * (totals - np.maximum.reduceat(values, np.array(self.starts))) + _FLOAT_ROUNDING
        for state in np.flatnonzero(np.abs(declared - totals) > slacks):
            row = [*values[self.starts[state] : ends[state]], *([] if discrete else [declared[state]])]
            if abs(declared[state] - totals[state]) > slacks[state] + _lost_digits(row):
                wanted = "1, as its rare moves need" if discrete else f"its exit rate {declared[state]:.12g}"
                raise ConfigError(f"{self.path}: the moves of state {state} sum to {totals[state]:.12g}, not {wanted}")
