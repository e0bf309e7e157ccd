"""The three systems in continuous time."""

from enumerated.base import END, System, at_phase, draw, jointly, sure
from enumerated.table import time_spent


class VacationStandby(System):
    """A state is (units, queue, away, shock phase, vacation or job phase, online unit's phases)."""

    def __init__(self, config):
        super().__init__(config)
        self.units, self.has_vacations = self.policy["units"], "vacation" in config
        self.threshold = self.policy["threshold"] if self.has_vacations else self.units + 1
        money = self.money
        self.initial_cost = self.units * money["per_unit"]
        self.costs = dict.fromkeys(["return", "extended_vacation"], money["per_return"]) | {
            "repairable_failure": money["per_repair"],
            "maintenance": money["per_maintenance"],
            "renewal": self.initial_cost,
        }

    def settle(self, rate, events, units, queue, away, shock, crew, online):
        """Draw the phases that are None but needed."""
        begun = self.begin("vacation") if away else self.begin(queue[0]) if queue else sure(None)
        taken = self.fresh() if len(queue) < units else sure(None)
        for phases, chance in jointly(begun if crew is None else sure(crew), sure(online) if online else taken):
            yield (units, queue, away, shock, *phases), rate * chance, events

    def start(self):
        for shock, weight in self.steady_shock():
            for state, chance, _ in self.settle(weight, [], self.units, (), self.has_vacations, shock, None, None):
                yield state, chance

    def leave(self, rate, fate, units, queue, away, shock, crew):
        if fate != "lost":
            job, event = ("repair", "repairable_failure") if fate == "broken" else ("maintenance", "maintenance")
            return self.settle(rate, [event], units, (*queue, job), away, shock, crew, None)
        lost = ["non_repairable_failure"]
        if units == 1:
            return self.settle(rate, [*lost, "renewal"], self.units, (), self.has_vacations, shock, None, None)
        if away and units - 1 < self.threshold:
            return self.settle(rate, [*lost, "return"], units - 1, queue, False, shock, None, None)
        return self.settle(rate, lost, units - 1, queue, away, shock, crew, None)

    def moves(self, state):
        units, queue, away, shock, crew, online = state
        for (fired, new), rate in self.tick("shock", shock):
            if fired and online:
                for (fate, phases), chance in self.unit_step(*online[:2], shocked=True, wearing=False):
                    if fate == "sound":
                        yield (units, queue, away, new, crew, (*phases, online[2])), rate * chance, []
                    else:
                        yield from self.leave(rate * chance, fate, units, queue, away, new, crew)
            else:
                yield (units, queue, away, new, crew, online), rate, []
        if online:
            wear, damage, inspection = online
            for new, rate in self.wear_out(wear):
                if new in ("broken", "lost"):
                    yield from self.leave(rate, new, *state[:5])
                else:
                    yield (*state[:5], (new, damage, inspection)), rate, []
            for (fired, new), rate in self.tick("inspection", inspection):
                if fired and any(self.major(wear, damage)):
                    yield from self.leave(rate, "maintenance", *state[:5])
                else:
                    yield (*state[:5], (wear, damage, new)), rate, []
        if away or queue:
            for new, rate in self.advance(self.config["vacation" if away else queue[0]], crew):
                if new != END:
                    yield (units, queue, away, shock, new, online), rate, []
                    continue
                left = queue if away else queue[1:]
                leaves = units - len(left) >= self.threshold
                event = (
                    (["extended_vacation"] if leaves else ["return"]) if away else ["vacation_after_repair"] * leaves
                )
                yield from self.settle(rate, event, units, left, leaves, shock, None, online)

    def gauges(self, state):
        units, queue, away, *_, online = state
        place = f"occupancy.units{units}_queue{len(queue)}_{'away' if away else 'present'}"
        return {
            "availability": bool(online),
            place: 1,
            "crew_away" if away else "crew_busy" if queue else "crew_idle": 1,
        }

    def reward(self, state):
        (_, queue, away, _, crew, online), money = state, self.money
        earned = -money["downtime"]
        if online:
            earned = money["revenue"] - at_phase(money["wear"], online[0]) - at_phase(money["damage"], online[1])
        if away:
            return earned - money["crew_away"]
        return earned - money["crew"] - (at_phase(money[queue[0]], crew) if queue else 0)


class VacationUnit(System):
    """A state is (shock phase, the wear phase or what stops the unit, the vacation phase or None, the job phase)."""

    def __init__(self, config):
        super().__init__(config)
        money = self.money
        self.initial_cost = money["per_unit"]
        self.costs = dict.fromkeys(["return", "extended_vacation"], money["per_return"]) | {
            "repair": money["per_repair"],
            "maintenance": money["per_maintenance"],
            "renewal": money["per_unit"],
        }

    def level(self, wear):
        section = self.config["wear"]
        if wear < section["minor"]:
            return "minor"
        return "major" if self.preventive and wear >= section["minor"] + section["moderate"] else "moderate"

    def restart(self, shock, rate, events):
        for (wear, vacation), chance in jointly(self.begin("wear"), self.begin("vacation")):
            yield (shock, wear, vacation, None), rate * chance, events

    def start_job(self, job, shock, rate, events):
        for phase, chance in self.begin(job):
            yield (shock, job, None, phase), rate * chance, [*events, job]

    def start(self):
        return [(state, p) for shock, weight in self.steady_shock() for state, p, _ in self.restart(shock, weight, [])]

    def fail(self, fate, shock, vacation, rate):
        event = "repairable_failure" if fate == "broken" else "non_repairable_failure"
        if vacation is not None:
            return [((shock, fate, vacation, None), rate, [event])]
        if fate == "broken":
            return self.start_job("repair", shock, rate, [event])
        return self.restart(shock, rate, [event, "renewal"])

    def moves(self, state):
        shock, unit, vacation, job = state
        up = isinstance(unit, int)
        for new, rate in self.wear_out(shock, "shock") if "shock" in self.config else []:
            if isinstance(new, int):
                yield (new, *state[1:]), rate, []
                continue
            for drawn, chance in self.begin("shock"):
                yield from (
                    self.fail(new, drawn, vacation, rate * chance) if up else [((drawn, *state[1:]), rate * chance, [])]
                )
        for new, rate in self.wear_out(unit) if up else []:
            if new in ("broken", "lost"):
                yield from self.fail(new, shock, vacation, rate)
            elif vacation is None and self.level(new) == "major":
                yield from self.start_job("maintenance", shock, rate, [])
            else:
                yield (shock, new, vacation, None), rate, []
        for (back, new), rate in self.tick("vacation", vacation) if vacation is not None else []:
            found = self.level(unit) if up else unit
            if not back or found == "minor":
                yield (shock, unit, new, None), rate, ["extended_vacation"] * back
            elif found == "moderate":
                yield (shock, unit, None, None), rate, ["return"]
            elif found == "lost":
                yield from self.restart(shock, rate, ["extended_vacation", "renewal"])
            else:
                yield from self.start_job("repair" if found == "broken" else "maintenance", shock, rate, ["return"])
        for new, rate in self.advance(self.config[unit], job) if job is not None else []:
            yield from self.restart(shock, rate, []) if new == END else [((shock, unit, None, new), rate, [])]

    def gauges(self, state):
        _, unit, vacation, job = state
        up, away = isinstance(unit, int), vacation is not None
        place = {"broken": "repairable_away", "lost": "non_repairable_away"}.get(unit, unit)
        if up:
            place = f"{self.level(unit)}_{'away' if away else 'present'}"
        crew = "crew_away" if away else "crew_idle" if job is None else "crew_busy"
        return {"availability": up, f"occupancy.{place}": 1, crew: 1}

    def reward(self, state):
        (_, unit, vacation, job), money = state, self.money
        earned = money["revenue"] - at_phase(money["wear"], unit) if isinstance(unit, int) else -money["downtime"]
        return earned - money["crew"] * (vacation is None) - (0 if job is None else at_phase(money[unit], job))


class ReplacementStandby(System):
    """A state is (failed units, then the phase of each stream or None)."""

    STREAMS = ("online_shock", "standby_shock", "inspection")

    def __init__(self, config):
        super().__init__(config)
        self.units, money = self.policy["units"], self.money
        self.initial_cost = self.units * money["per_unit"]
        self.costs = {
            "inspection": money["per_inspection"],
            "renewal": money["per_restart"],
            "replaced_unit": money["per_unit"],
        }

    def settle(self, failed, phases):
        held = (failed < self.units, failed < self.units - 1, True)
        draws = [
            sure(None) if not runs else draw(self.config[name]["initial"]) if phase is None else sure(phase)
            for name, runs, phase in zip(self.STREAMS, held, phases, strict=True)
        ]
        return jointly(sure(failed), *draws)

    def start(self):
        return self.settle(0, [None] * 3)

    def arrival(self, name, failed):
        if name != "inspection":
            last = ["system_failure"] * (failed + 1 == self.units)
            return failed + 1, [name.replace("shock", "failure"), "non_repairable_failure", *last]
        if failed < self.policy["replace_at"]:
            return failed, ["inspection"]
        return 0, ["inspection", "replacement", *["replaced_unit"] * failed, *["renewal"] * (failed == self.units)]

    def moves(self, state):
        failed, *phases = state
        for which, name in enumerate(self.STREAMS):
            for kind in ("hidden", "arrival") if phases[which] is not None else ():
                now_failed, events = (failed, []) if kind == "hidden" else self.arrival(name, failed)
                for new, rate in draw(self.config[name][kind][phases[which]]):
                    for target, chance in self.settle(now_failed, [*phases[:which], new, *phases[which + 1 :]]):
                        yield target, rate * chance, events

    def gauges(self, state):
        return {"availability": state[0] < self.units, f"occupancy.failed{state[0]}": 1}

    def reward(self, state):
        return self.money["revenue"] if state[0] < self.units else -self.money["downtime"]

    def own_measures(self):
        table, money = self.table, self.money
        law, up = table.long_run(), table.gauges["availability"] > 0
        cycles = law @ table.events["system_failure"]
        up_time, down_time = law[up].sum() / cycles, law[~up].sum() / cycles
        inspections = law[up] @ table.events["inspection"][up] / cycles
        flow = law[~up] @ table.generator[~up][:, up]
        before_first = time_spent(self.without("inspection")[up][:, up], flow / flow.sum())
        bill = money["per_inspection"] * table.events["inspection"] + money["per_unit"] * table.events["replaced_unit"]
        first = before_first @ bill[up]
        earned = money["revenue"] * up_time - money["downtime"] * down_time - first * inspections - money["per_restart"]
        return super().own_measures() | {
            "mean_up_time": up_time,
            "mean_down_time": down_time,
            "mean_cycle_time": up_time + down_time,
            "inspections_per_up_period": inspections,
            "first_inspection_cost": first,
            "cycle_profit_rate": earned * cycles,
        }
