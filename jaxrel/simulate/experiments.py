"""The two experiments that measures come from: long runs, and many histories from a new plant.

Each grows in rounds until it is told to stop, and can be repeated at the same size for other numbers. What it finds
depends on the seed and the rounds alone: threads only share out whole histories.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxrel.linalg.cpu.threads import share
from jaxrel.simulate import records as tallies
from jaxrel.simulate.estimates import BATCHES, Estimate, quantile
from jaxrel.simulate.layout import PlantLayout
from jaxrel.simulate.pace import Pace

_WARM_UP = 3  # of the plant's longest memory, which is left out of a long run
_LEFT_OUT = 1 / 64  # at least this share of a long run is left out too, in case the memory is longer than it seems
_EVENTS_PER_CALL = 5_000_000  # of one history, after which Python may be interrupted
_FIRST_EVENTS = 1000  # of each long run, before anything is judged
_EVENTS_PER_SURVEY = 4  # for each group, so that surveys take about a tenth of the time
_RESOLVED = 1e13  # a horizon beyond this many of the shortest time would lose that time to rounding

_PILOT_EVENTS = 600_000  # of each of the two pilot runs of forcing
_EVEN_SHARE = 0.2  # of the episodes, which are spread evenly over the causes whatever the pilot saw
_FORCING_EFFORT = 3  # events in copies, for each of the history itself
_FORCING_GAIN = 2  # by which forcing must beat plain simulation in the pilot

_CHUNK_BYTES = 8 << 20  # of the readings that are held at once
MOST_SAMPLES = 1 << 20  # that are kept for a percentile


class Reading(Enum):
    MEAN = auto()  # over a long run
    VALUE = auto()  # at a time
    TOTAL = auto()  # up to it
    PRESENT = auto()  # that total, discounted
    TIME = auto()  # at which a history ends
    ENDED = auto()  # whether it came to that end within its events
    PERCENTILE = auto()  # of the average up to the time
    BELOW = auto()  # whether that average is below a level
    ABOVE = auto()


class Column(NamedTuple):
    """One quantity that an experiment estimates. An infinite time is that of the first failure."""

    reading: Reading
    tally: int = 0
    time: float = math.inf
    level: float = 0.0


class Forcing(NamedTuple):
    """How often episodes begin, and the chance of each cause."""

    rate: float
    chances: np.ndarray


class _Mark(NamedTuple):
    """The histories of a long run at the end of a round. What counts is what came after the first mark."""

    horizon: float
    now: np.ndarray
    totals: np.ndarray
    forced: np.ndarray
    events: int


class LongRun:
    """One history for each batch. Half begin with a new plant, and half with units of random ages.

    The halves agree once the start is forgotten. As far as they do not, the interval is widened (as Gelman and Rubin,
    Statistical Science 7, 1992, judge Markov chain Monte Carlo).
    """

    def __init__(self, layout: PlantLayout, block: np.ndarray, seed: int, columns: Sequence[Column]) -> None:
        from jaxrel.simulate.events import begin  # only now, so that nobody else waits for it to compile

        self._layout, self._seed, self.columns, self.pace = layout, seed, columns, Pace(layout, block)
        self._wanted = np.array([column.tally for column in columns], int)
        self._blocks = np.tile(block, (BATCHES, 1))
        self._headers, self._tallies = layout.header(self._blocks), layout.section(self._blocks, "tally")
        self._headers["discount"] = 0.0
        if {tallies.SURVEYED, tallies.SURVEYED_DOWN, tallies.SURVEYED_LOSS} & set(self._wanted):
            self._headers["survey_gap"] = _EVENTS_PER_SURVEY * len(layout.plant.group) / self.pace.event_rate
        for history, own in enumerate(self._blocks):
            begin(own.ctypes.data, np.uint64(seed), history, bool(history % 2))
        self.horizon, self.cut_short = 0.0, False
        self.forcing: Forcing | None = None
        self._marks: list[_Mark] = []

    @property
    def events(self) -> int:
        return int(self._headers["events"].sum())

    @property
    def time(self) -> float:
        """That of all histories together, less what is left out."""
        return float((self._headers["now"] - self._marks[0].now).sum())

    def begin(self, budget: float) -> None:
        warm_up = max(_WARM_UP * self.pace.memory, _FIRST_EVENTS / 8 / self.pace.event_rate)
        self._run_to(self.pace.whole_periods(warm_up), budget / 4)
        self._run_to(self.horizon + self.pace.whole_periods(max(warm_up, _FIRST_EVENTS / self.pace.event_rate)), budget)

    def extend(self, growth: float, budget: float) -> bool:
        """Make the time that counts so many times longer, as far as the events allow. Return whether it grew."""
        before, counted = self.events, self.horizon - self._marks[0].horizon
        affordable = (budget - before) / max(self._events_per_time(), 1e-300)
        more = self.pace.whole_periods(min((growth - 1) * counted, affordable))
        if self.cut_short or affordable < 0.02 * counted or self.horizon + more > _RESOLVED * self.pace.shortest:
            return False
        self._run_to(self.horizon + more, 1.05 * budget)
        return True

    def repeated(self, block: np.ndarray, budget: float) -> Estimate:
        """The same experiment for another new plant."""
        other = LongRun(self._layout, block, self._seed, self.columns)
        stretch = other.pace.period / self.pace.period if self.pace.period else 1.0
        other._run_to(self._marks[0].horizon * stretch, budget)
        if self.forcing:
            other._force(self.forcing)
        other._run_to(self.horizon * stretch, budget, keep_start=True)
        return other.estimate() * (np.nan if bool(other.forcing) != bool(self.forcing) else 1.0)

    def estimate(self) -> Estimate:
        plain = self._means(self._wanted, forced=False)
        if not self.forcing:
            return plain
        # A group that is often down needs no help, and gets few of the episodes.
        of_system, of_groups = (np.isin(self._wanted, some) for some in self._layout.forced_tallies())
        seldom = ((self._totals(False) - self._marks[0].totals)[:, self._wanted] == 0).any(axis=0)
        return self._means(self._wanted, forced=True).where(of_system | (of_groups & seldom), plain)

    def try_forcing(self, budget: float) -> None:
        """Run two pilots, the second with the causes weighted by the first. Keep forcing if it is clearly quicker."""
        causes = self._layout.section(self._blocks, "cause")
        if not causes.size or self._layout.plant.max_failed is not None or budget - self.events < 4 * _PILOT_EVENTS:
            return
        system, marks, plain_rate = np.array([tallies.DOWN, tallies.OUTAGE]), self._marks, self._events_per_time()
        plain = self._means(system, forced=False)
        plain_work, outages = self.time / BATCHES * plain_rate, plain.value[1] * self.time
        chances, rate = np.full(causes.shape[1], 1 / causes.shape[1]), plain_rate / BATCHES / 2
        for _ in range(2):
            causes["square"], before, begun = 0.0, self.events, self.horizon
            self._force(Forcing(rate, chances))
            length = _PILOT_EVENTS / (plain_rate * (1 + _FORCING_EFFORT))
            self._run_to(self.horizon + self.pace.whole_periods(length), before + 8 * _PILOT_EVENTS, keep_start=True)
            spread = np.sqrt(causes["square"].sum(axis=0))
            if not self.forcing or self.cut_short:
                break
            work = self.events - before
            if spread.any():
                chances = (1 - _EVEN_SHARE) * spread / spread.sum() + _EVEN_SHARE / len(spread)
            own = plain_rate * (self.horizon - begun)
            rate *= _FORCING_EFFORT * own / max(work - own, own / 10)
        else:
            forced = self._means(system, forced=True)
            if forced.value[0] > 0:
                # Work times relative variance. Too few outages do not show it, but their count then does.
                by_count = 3 * plain_rate / BATCHES / max(forced.value[1], 1e-300)
                plainly = plain_work * (plain.standard_error[0] / plain.value[0]) ** 2 if outages > 100 else by_count
                if _FORCING_GAIN * work * (forced.standard_error[0] / forced.value[0]) ** 2 < plainly:
                    self._force(Forcing(rate, chances))
                    self._run_to(self.horizon + self.pace.whole_periods(2 * length), budget, keep_start=True)
                    if self.forcing:
                        return
        self.forcing, self.cut_short, self._marks, self._headers["spawn_rate"] = None, False, marks, 0.0
        self._mark()

    def _force(self, forcing: Forcing) -> None:
        causes = self._layout.section(self._blocks, "cause")
        causes["chance"], causes["cumulative"] = forcing.chances, np.cumsum(forcing.chances)
        self.forcing, self._headers["spawn_rate"], self._marks = forcing, forcing.rate, []
        self._mark()

    def _events_per_time(self) -> float:
        """Of all histories together."""
        return (self.events - self._marks[0].events) * BATCHES / self.time if self.time > 0 else math.inf

    def _run_to(self, horizon: float, budget: float, keep_start: bool = False) -> None:
        from jaxrel.simulate.kernels import run

        most = int(min(budget, 2.0**62) / BATCHES)
        failed: list[int] = []

        def work(copies: np.ndarray | None, histories: slice) -> None:
            for history in range(histories.start, histories.stop):
                header, address = self._headers[history], self._blocks[history].ctypes.data
                while header["now"] < horizon and header["events"] < most and not failed:
                    limit = min(most, int(header["events"]) + _EVENTS_PER_CALL)
                    if copies is None:
                        run(address, horizon, limit, False)
                    elif not run_forced(address, copies.ctypes.data, horizon, limit):
                        failed.append(history)

        if self.forcing:
            from jaxrel.simulate.forcing import DEPTH, run_forced

            before = self._blocks.copy()
        share(BATCHES, 2, work, lambda: np.tile(before[0], (DEPTH, 1)) if self.forcing else None)
        if failed:  # how far the others got depends on the threads
            self._blocks[:], self.forcing, self._headers["spawn_rate"] = before, None, 0.0
            return self._run_to(horizon, budget, keep_start)
        self.cut_short |= bool((self._headers["now"] < horizon).any())
        self.horizon = min(horizon, float(self._headers["now"].max()))
        self._mark()
        while not keep_start and len(self._marks) > 2 and self._marks[0].horizon < _LEFT_OUT * self.horizon:
            del self._marks[0]
        return None

    def _mark(self) -> None:
        now = self._headers["now"].copy()
        self._marks.append(_Mark(self.horizon, now, self._totals(False), self._totals(True), self.events))

    def _totals(self, forced: bool) -> np.ndarray:
        own = self._tallies
        return (
            own["forced"].copy()
            if forced
            else own["total"] + own["value"] * (self._headers["now"][:, None] - own["since"])
        )

    def _means(self, wanted: np.ndarray, forced: bool) -> Estimate:
        times, mark = (
            self._headers["now"] - self._marks[0].now,
            self._marks[0].forced if forced else self._marks[0].totals,
        )
        # By the rule of three, what was never seen comes at a rate below 3 over the time watched.
        unseen = np.where(self._layout.is_gauge(wanted), self.pace.longest_outage, 1.0) * 3 / times.sum()
        found = Estimate.of_batches((self._totals(forced) - mark)[:, wanted], times, unseen)
        gap = abs(found.deviations[::2].mean(axis=0) - found.deviations[1::2].mean(axis=0))
        unsettled = 0.75 * np.maximum(gap - 3 * found.standard_error, 0.0)
        # Brief or small losses that are often seen do not rule out a long and total one that is not.
        of_output = np.isin(wanted, (tallies.OUTPUT, tallies.LOST_OUTPUT))
        at_stake = np.where(of_output, self._headers["full_output"][0], wanted == tallies.DOWN)
        stoppages = at_stake * (not forced) * self.pace.unseen_share(times.sum())
        return found.with_bias(unsettled + abs(stoppages) + abs(found.value) * self.pace.cycle / times.mean())


class Histories:
    """Histories from a new plant, up to the last of some times or else until the first failure."""

    def __init__(self, layout: PlantLayout, block: np.ndarray, seed: int, columns: Sequence[Column]) -> None:
        self._layout, self._block, self._seed, self.columns = layout, block, seed, columns
        self._times, self._at = np.unique([column.time for column in columns], return_inverse=True)
        self._wanted, self._of = np.unique([column.tally for column in columns], return_inverse=True)
        self._totals = np.zeros((BATCHES, len(columns)))
        self._samples: dict[int, list[np.ndarray]] = {
            place: [] for place, column in enumerate(columns) if column.reading is Reading.PERCENTILE
        }
        self.histories, self.events, self.cut_short, self._most = 0, 0, False, 0

    def begin(self, budget: float) -> None:
        self._most = int(min(budget, 2.0**62) / BATCHES)
        self._run(BATCHES)

    def extend(self, growth: float, budget: float) -> bool:
        affordable = (budget - self.events) * self.histories / self.events
        most = MOST_SAMPLES - self.histories if self._samples else math.inf
        wanted = math.ceil((growth - 1) * self.histories / BATCHES)
        if (
            self.cut_short
            or (rounds := min(wanted, affordable // BATCHES, most // BATCHES if most < math.inf else most)) < 1
        ):
            return False
        self._run(int(rounds) * BATCHES)
        return True

    def repeated(self, block: np.ndarray, budget: float) -> Estimate:
        other = Histories(self._layout, block, self._seed, self.columns)
        other._most = self._most
        other._run(self.histories)
        return other.estimate()

    def estimate(self) -> Estimate:
        spans = [c.time if c.reading in (Reading.TOTAL, Reading.PRESENT) else 1.0 for c in self.columns]
        gauges = self._layout.is_gauge(np.array([column.tally for column in self.columns]))
        unseen = np.where(gauges, np.minimum(spans, Pace(self._layout, self._block).longest_outage), 1.0)
        unseen = np.where(np.equal(spans, 1.0), 1.0, unseen) * [column.time > 0 for column in self.columns]
        scales = self._scales()
        unseen *= scales
        sizes = np.full(BATCHES, self.histories / BATCHES)
        found = Estimate.of_batches(self._totals, sizes, 3 * unseen / self.histories)
        # What a share lacks of the whole may be as seldom seen as the share itself.
        wholes = sizes[:, None] * np.where([self._is_share(column) for column in self.columns], scales * spans, np.nan)
        lacking = np.where(abs(wholes - self._totals) < 1e-12 * wholes, 0.0, wholes - self._totals)
        rest = Estimate.of_batches(lacking, sizes, 3 * unseen / self.histories)
        # Small losses of output that were often seen do not rule out a total one that never was.
        of_output = [column.tally in (tallies.OUTPUT, tallies.LOST_OUTPUT) for column in self.columns]
        least = np.maximum(rest.bias, np.where(of_output, 3 * unseen / self.histories, 0.0))
        found = found.with_bias(np.where(np.isnan(rest.value), 0.0, np.maximum(least - found.bias, 0.0)))
        if self._samples:
            parts = [found[np.array([place])] for place in range(len(self.columns))]
            for place, samples in self._samples.items():
                parts[place] = quantile(np.concatenate(samples), self.columns[place].level)
            found = Estimate.joined(parts)
        return found * np.nan if self.cut_short and self._times[-1] < math.inf else found

    def _scales(self) -> np.ndarray:
        """For each column, what stands for the whole: the new plant's output for an amount of output, and else 1."""
        from jaxrel.simulate.events import begin

        new = self._block.copy()
        begin(new.ctypes.data, np.uint64(self._seed), 0, False)
        of_output = [
            column.tally in (tallies.OUTPUT, tallies.LOST_OUTPUT)
            and column.reading not in (Reading.BELOW, Reading.ABOVE)
            for column in self.columns
        ]
        return np.where(of_output, self._layout.header(new)["full_output"], 1.0)

    def _is_share(self, column: Column) -> bool:
        """Whether it is a chance or a gauge, or the total of a gauge up to a time."""
        gauges = {tallies.HAS_FAILED, *self._layout.gauges.values()}
        of_gauge = column.reading in (Reading.VALUE, Reading.TOTAL) and column.tally in gauges
        return column.time < math.inf and (of_gauge or column.reading in (Reading.BELOW, Reading.ABOVE))

    def _run(self, count: int) -> None:
        row = 8 * (3 * len(self._times) * len(self._wanted) + len(self.columns))
        usual = max(self.events / max(self.histories, 1), 1)
        chunk = BATCHES * max(int(min(_CHUNK_BYTES / row, 4 * _EVENTS_PER_CALL / usual) / BATCHES), 1)
        for first in range(0, count, chunk):
            self._add(*self._chunk(min(chunk, count - first)))

    def _chunk(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        from jaxrel.simulate.kernels import run_histories

        out, ends = np.empty((count, len(self._times), len(self._wanted), 3)), np.empty((count, 3))

        def work(own: np.ndarray, some: slice) -> None:
            blocks, first = (self._block.ctypes.data, own.ctypes.data), self.histories + some.start
            seed = np.uint64(self._seed)
            run_histories(*blocks, seed, first, self._times, self._wanted, self._most, out[some], ends[some])

        share(count, count // 16, work, self._block.copy)
        return out, ends

    def _add(self, out: np.ndarray, ends: np.ndarray) -> None:
        readings = [column.reading for column in self.columns]
        kinds = [{Reading.VALUE: 0, Reading.PRESENT: 2}.get(reading, 1) for reading in readings]
        found = out[:, self._at, self._of, kinds]
        for place, (reading, _, time, level) in enumerate(self.columns):
            if reading in (Reading.TIME, Reading.ENDED):
                found[:, place] = ends[:, 0] if reading is Reading.TIME else 1 - ends[:, 2]
            elif reading in (Reading.PERCENTILE, Reading.BELOW, Reading.ABOVE):
                averages = found[:, place] / time if time else out[:, self._at[place], self._of[place], 0]
                if reading is Reading.PERCENTILE:
                    self._samples[place].append(averages)
                found[:, place] = averages < level if reading is Reading.BELOW else averages > level
        self._totals += found.reshape(-1, BATCHES, len(self.columns)).sum(axis=0)
        # Starting a history takes about as long as an event for each group.
        self.events += int(ends[:, 1].sum()) + len(ends) * len(self._layout.plant.group)
        self.histories, self.cut_short = self.histories + len(ends), self.cut_short or bool(ends[:, 2].any())
