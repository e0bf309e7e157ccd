"""The scales of time of one design, from its means alone. They size a simulation, and guard against stopping early."""

import math

import numpy as np

from jaxrel.simulate.layout import PlantLayout
from jaxrel.simulate.records import NONE, ClockKind, Family, OccasionKind

_TIMES_SEEN = 10  # that a failure which could matter must be expected, before a plain long run is believed


class Pace:
    """The scales of the plant in a block.

    Attributes:
        event_rate: about how many events a history has in a unit of time.
        memory: the longest time for which the plant's state at time 0 goes on to matter.
        shortest: the shortest mean time.
        longest_outage: how long one failure may keep a group down.
        period: the longest interval of the calendar, or 0.
        cycle: the longest fixed cycle that does not divide the period. An average over part of it is biased.
    """

    def __init__(self, layout: PlantLayout, block: np.ndarray) -> None:
        groups, stages, modes, jobs, laws, occasions, stores, clocks = (
            layout.section(block, name)
            for name in ("group", "stage", "mode", "job", "law", "occasion", "store", "clock")
        )
        # The last entry stands for a law of NONE.
        means, families = np.append(laws["mean"], np.inf), np.append(laws["family"], NONE)
        brief = np.append(laws["mean"], 0.0)
        owners = np.repeat(np.arange(len(groups)), groups["stages"])
        lives = np.bincount(owners, means[stages["law"]])
        renewed, tests = groups["replace_at"].copy(), np.zeros(len(modes))
        overhauls, tested = (
            occasions[occasions["kind"] == kind] for kind in (OccasionKind.OVERHAUL, OccasionKind.TEST)
        )
        np.minimum.at(renewed, overhauls["owner"], overhauls["every"])
        tests[tested["owner"]] = tested["every"]

        timers = np.isin(clocks["kind"], (ClockKind.SHOCK, ClockKind.INSPECTION, ClockKind.CREW))
        others = means[clocks["detail"][timers]]
        shock_rates = np.append(1 / means[layout.section(block, "shock")["law"]], 0.0)
        absence = brief[clocks["detail"][clocks["kind"] == ClockKind.CREW]].max(initial=0.0)
        delays = absence + np.append(brief[stores["law"]], 0.0)[groups["store"]] + brief[groups["resupply"]]
        counts, repairs = groups["units"][modes["group"]], np.append(groups["first_job"], modes["job"])
        by_modes = (modes["rate"] + modes["chance"] * shock_rates[modes["shock"]]) * counts
        # Each life and each mode: its rate, and how long its failure lasts.
        self._rates = np.append(groups["running"] / lives, by_modes)
        lasting = means[jobs["law"][repairs]] + np.append(delays, delays[modes["group"]] + tests)
        lasting = np.where(self._rates > 0, lasting, 0.0)
        self._lasting = np.where(np.isfinite(lasting), lasting, 0.0)

        ageing = (groups["stages"] > 1) | (families[stages["law"][groups["first_stage"]]] != Family.EXPONENTIAL)
        scrapped = np.append(groups["scrap"], groups["scrap"][modes["group"]])
        for_good = np.append(groups["resupply"], groups["resupply"][modes["group"]]) == NONE
        losses = self._rates * np.where(np.isfinite(lasting), scrapped * for_good, 1.0)
        units = np.append(groups["units"], counts)
        scales = [np.minimum(lives, renewed)[ageing], self._lasting, units[losses > 0] / losses[losses > 0] * 3]
        times = np.concatenate([*scales, occasions["every"], others])
        rates = [2 * self._rates, groups["running"] / renewed, 1 / occasions["every"], 1 / others]
        self.event_rate = max(float(np.concatenate(rates).sum()), 1e-30)
        self.memory = float(times[times < 1e100].max(initial=0.0))
        # A wait may owe much of its mean to a phase that it seldom enters, so each phase counts as a failure too.
        deliveries = np.append(stores["law"], NONE)[groups["store"]]
        waits = np.array([jobs["law"][repairs], np.append(deliveries, deliveries[modes["group"]])])
        reals = layout.section(block, "real")["value"]
        phases = [
            (self._rates[failure] * visits, stay)
            for wait, failure in np.argwhere(families[waits] == Family.PHASES)
            for visits, stay in _visits_and_stays(laws[waits[wait, failure]], reals)
        ]
        self._phase_rates, self._phase_stays = np.reshape(phases, (-1, 2)).T
        self.shortest = float(np.concatenate([means, occasions["every"]]).min())
        self.longest_outage = float(self._lasting.max()) or self.memory or 1.0
        self.period = float(occasions["every"].max(initial=0.0))
        uneven = occasions["every"][abs(np.sin(np.pi * self.period / occasions["every"])) > 1e-6]
        fixed = families[stages["law"][groups["first_stage"]]] == Family.FIXED
        fixed &= families[jobs["law"][groups["first_job"]]] == Family.FIXED
        cycles = (lives + lasting[: len(groups)])[fixed]
        self.cycle = float(np.concatenate([uneven, cycles, renewed[groups["replace_at"] < lives / 3]]).max(initial=0.0))

    def whole_periods(self, time: float) -> float:
        return math.ceil(time / self.period) * self.period if self.period else time

    def least_time(self, error: float) -> float:
        """How long to watch so that no failure goes unseen which could add more than `error` to the unavailability."""
        rates, shares = self._failures()
        return float((_TIMES_SEEN / rates[shares > error]).max(initial=0.0))

    def unseen_share(self, time: float) -> float:
        """The share of the time that failures take which may well not show in so long a run."""
        rates, shares = self._failures()
        return float(shares[rates * time < _TIMES_SEEN].sum())

    def _failures(self) -> tuple[np.ndarray, np.ndarray]:
        """The rate of each, and that times how long it lasts."""
        rates = np.append(self._rates, self._phase_rates)
        return rates, rates * np.append(self._lasting, self._phase_stays)


def _visits_and_stays(law: np.void, reals: np.ndarray) -> np.ndarray:
    """For each phase, how often one time of this law enters it, and how long it then stays."""
    order, own = law["order"], reals[law["first"] :]
    rates = own[order : order * (order + 2)].reshape(order, order + 1)
    stays = 1 / rates.sum(axis=1)
    visits = np.linalg.lstsq(np.eye(order) - (rates[:, :-1] * stays[:, None]).T, own[:order], rcond=None)[0]
    return np.column_stack([visits, stays])
