"""A plant of the `components` model written out unit by unit from the manual's rules, and a dense solve of it.

A unit is one of these. A job is a repair, numbered by its mode (-1 for the group's own), or `SERVICE`.

    ("run", stage, phase, age)   ("hidden", mode)   in a running place
    ("wait",)                    ("seized", mode)   on standby
    ("queue", job)               ("work", job, phase)
    ("lost", phase)              ("dead",)

A state is the units of each group, the parts on each shelf, the phase of each outstanding order, and the clocks of
shocks, random inspections, crews and the grace. Intervals must be whole numbers.
"""

import ast
import functools
import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

WAIT, DEAD = ("wait",), ("dead",)
OWN, SERVICE = -1, 99  # jobs, which a crew takes in rising order
HERE, AWAY, SPENT = "here", "away", "spent"  # clocks that do not run; one that does is its phase


class Dense(NamedTuple):
    start: np.ndarray
    rates: np.ndarray  # the diagonal is ignored
    readouts: dict  # by measure, its value in each state
    calendar: list  # one period: (span, matrix of jumps at its end, {measure: amount in each state})
    purchases: float = 0.0


def passage(dense, calendar, discount=0.0):
    """The matrix of these spans and their jumps, and by measure its total over them from each state."""
    size = len(dense.start)
    generator = dense.rates - np.diag(dense.rates.sum(axis=1) + discount)
    readouts = np.array(list(dense.readouts.values()), float).T
    augmented = np.block([[generator, readouts], [np.zeros((readouts.shape[1], size + readouts.shape[1]))]])
    flows = {span: expm(augmented * span)[:size] for span in {span for span, _, _ in calendar}}
    step, totals = np.eye(size), np.zeros_like(readouts)
    for span, jumps, amounts in calendar:
        totals += step @ flows[span][:, size:]
        step = step @ flows[span][:, :size]
        totals += step @ np.array([amounts.get(name, np.zeros(size)) for name in dense.readouts]).T
        step = step @ jumps
    return step, dict(zip(dense.readouts, totals.T, strict=True))


def period_of(dense):
    return sum(span for span, _, _ in dense.calendar)


def solve(dense, doublings=16):
    """Each measure's mean over the first period, and in the long run. Rounding errors double with the periods."""
    step, totals = passage(dense, dense.calendar)
    for _ in range(doublings):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    first, late = dense.start / period_of(dense), dense.start @ step / period_of(dense)
    return {name: (first @ total, late @ total) for name, total in totals.items()}


def at_time(dense, time, discount=0.0):
    """Each gauge just after this time, and the `profit` until then."""
    periods, left = divmod(time, period_of(dense))
    rest = []
    for span, jumps, amounts in dense.calendar:
        if left < span:
            break
        rest.append((span, jumps, amounts))
        left -= span
    whole, last = (passage(dense, part, discount) for part in (dense.calendar, [*rest, (left, np.eye(len(jumps)), {})]))
    now, profit = dense.start, -dense.purchases
    for step, totals in [whole] * int(periods) + [last]:
        now, profit = now @ step, profit + now @ totals["profit_rate"]
    return {name: now @ values for name, values in dense.readouts.items()} | {"profit": profit}


def present_value(dense, discount):
    step, totals = passage(dense, dense.calendar, discount)
    return dense.start @ np.linalg.solve(np.eye(len(step)) - step, totals["profit_rate"]) - dense.purchases


def stopped(dense):
    """The same chain, in which nothing happens once the system is down."""
    up = dense.readouts["availability"][:, None]
    calendar = [(span, np.where(up, jumps, np.eye(len(up))), {}) for span, jumps, _ in dense.calendar]
    return dense._replace(rates=dense.rates * up, calendar=calendar)


def mean_time_to_failure(dense):
    dense, up = stopped(dense), dense.readouts["availability"] > 0
    if solve(dense, 30)["availability"][1] > 1e-4:
        return math.inf
    step, totals = passage(dense, dense.calendar)
    return dense.start[up] @ np.linalg.solve(np.eye(up.sum()) - step[np.ix_(up, up)], totals["availability"][up])


def long_run(dense):
    """The stationary measures that are averages, or ratios of them."""
    late = {name: value for name, (_, value) in solve(dense).items()}
    found = {name: value for name, value in late.items() if not name.startswith("_")}
    found |= {name[1:]: value for name, value in late.items() if name.startswith("_birnbaum")}
    if (down := late["unavailability"]) > 1e-12:
        ratios = {"_both_down": "importance", "_critical": "criticality", "_needed": "raw"}
        for name, value in late.items():
            kind, _, group = name.partition(".")
            if kind in ratios:
                found[f"{ratios[kind]}.{group}"] = value / down
        if late["outage_rate"] > 1e-12:
            found["mean_downtime"] = down / late["outage_rate"]
    return found


def law(time):
    """(first phase, onward rates, exit rates) of an Erlang or hyperexponential time, or of one that never ends."""
    if time is None:
        return [1.0], [0.0], [0.0]
    if time["family"] == "hyperexponential":
        return time["weights"], [0.0] * len(time["means"]), [1 / mean for mean in time["means"]]
    phases = time.get("phases", 1)
    before, rate = phases - 1, phases / time["mean"]
    return [1.0] + [0.0] * before, [rate] * before + [0.0], [0.0] * before + [rate]


@functools.cache
def parsed(text):
    """Python's grammar has the same operators in the same order."""
    return ast.parse(text, mode="eval").body


def value(node, groups, blocks):
    match node:
        case str():
            return value(parsed(node), groups, blocks)
        case ast.Constant(number):
            return number
        case ast.Name(name):
            return groups[name] if name in groups else value(blocks[name], groups, blocks)
        case ast.BinOp(left, operator, right):
            combine = sum if isinstance(operator, ast.Add) else math.prod
            return combine([value(left, groups, blocks), value(right, groups, blocks)])
        case ast.BoolOp(operator, operands):
            combine = all if isinstance(operator, ast.And) else any
            return float(combine(value(one, groups, blocks) > 0 for one in operands))
    values = [value(one, groups, blocks) for one in node.args]
    if node.func.id == "at_least":
        return float(sum(one > 0 for one in values[1:]) >= values[0])
    return {"min": min, "max": max}[node.func.id](values)


class Draft:
    def __init__(self, state, weight=1.0):
        self.units, self.shelves, self.orders = list(map(list, state[0])), list(state[1]), list(map(list, state[2]))
        self.clocks, self.weight, self.amounts = dict(state[3]), weight, Counter()

    def state(self, arrange):
        units, orders = (tuple(arrange(some)) for some in self.units), (tuple(sorted(some)) for some in self.orders)
        return tuple(units), tuple(self.shelves), tuple(orders), tuple(sorted(self.clocks.items()))

    def fork(self, chance=1.0):
        other = Draft((self.units, self.shelves, self.orders, self.clocks), self.weight * chance)
        other.amounts.update(self.amounts)
        return other

    def having(self, g, u, unit, chance=1.0):
        other = self.fork(chance)
        other.units[g][u] = unit
        return other

    def timing(self, clock, phase, chance=1.0):
        other = self.fork(chance)
        other.clocks[clock] = phase
        return other

    def paying(self, amount, event=None):
        other = self.fork()
        other.amounts.update({"profit_rate": -amount} | ({f"{event}_rate": 1} if event else {}))
        return other


def first_phases(time):
    return [(phase, chance) for phase, chance in enumerate(law(time)[0]) if chance]


def each(drafts, step, *arguments):
    """All that one more step makes of these drafts."""
    return [after for one in drafts if one.weight for after in step(one, *arguments) if after.weight]


def falls_on(time, every, first=0):
    return every is not None and (time - first) % every == 0


class Enumerated:
    """An age limit is an Erlang time of two phases.

    `is_up` takes the set of groups that are down, and stands in for `up`. With `sort`, states that differ only in the
    order of a group's units are one, so that larger plants fit.
    """

    def __init__(self, config, is_up=None, sort=False):
        self.config, self.arrange = config, sorted if sort else tuple
        self.names, self.groups = list(config["group"]), []
        for group in config["group"].values():
            defaults = {"units": 1, "running": group.get("units", 1), "needed": 1, "mode": [], "wear": []}
            self.groups.append(defaults | group)
        self.stores, self.blocks = config.get("store", {}), config.get("block", {})
        self.crews = {
            name: {"size": 1, "priority": [n for n, one in config["group"].items() if one.get("crew") == name]} | crew
            for name, crew in config.get("crew", {}).items()
        }
        self.leaving = [name for name, crew in self.crews.items() if {"threshold", "call_out", "vacation"} & set(crew)]
        self.holds = functools.cache(self.holds)
        up = config.get("up", config.get("output", " and ".join(self.names)))
        self.is_up = is_up or (lambda down: self.holds(up, frozenset(down)))
        self.starting_order = sorted(range(len(self.groups)), key=self.depth)

    # What a state is worth

    def holds(self, text, down):
        return value(text, {name: name not in down for name in self.names}, self.blocks) > 0

    def named(self, text):
        names = {node.id for node in ast.walk(parsed(text)) if isinstance(node, ast.Name)}
        return (names & set(self.names)).union(*(self.named(self.blocks[name]) for name in names & set(self.blocks)))

    def depth(self, g):
        """0 for a group that is no backup, and for a backup more than for all that it backs up."""
        if "backs_up" not in self.groups[g]:
            return 0
        return 1 + max(self.depth(self.names.index(name)) for name in self.named(self.groups[g]["backs_up"]))

    def values(self, units):
        found = {}
        for name, group, some in zip(self.names, self.groups, units, strict=True):
            stages = [unit[1] for unit in some if unit[0] == "run"]
            if "backs_up" in group:  # on demand no sound unit waits beside an empty place, so this holds then too
                stages = [0] * min(group["running"], len(stages) + some.count(WAIT))
            capacities = [stage.get("capacity", group.get("capacity", 1)) for stage in ({}, *group["wear"])]
            found[name] = sum(capacities[stage] for stage in stages) * (len(stages) >= group["needed"])
        return found

    def down(self, units):
        return frozenset(name for name, worth in self.values(units).items() if not worth)

    def works(self, draft):
        return draft.clocks.get("grace") != SPENT if "grace" in self.config else self.is_up(self.down(draft.units))

    def wanted(self, draft, g):
        return "backs_up" not in self.groups[g] or not self.holds(self.groups[g]["backs_up"], self.down(draft.units))

    def vacant(self, draft, g):
        placed = sum(unit[0] in ("run", "hidden") for unit in draft.units[g])
        return placed < self.groups[g]["running"] and self.wanted(draft, g)

    def count(self, draft, crew, kind):
        served = (draft.units[self.names.index(name)] for name in self.crews[crew]["priority"])
        return sum(unit[0] == kind for some in served for unit in some)

    def may_fail(self, draft, more):
        if "max_failed" not in self.config:
            return True
        units = [unit for some in draft.units for unit in some if unit[0] not in ("run", "wait")]
        return sum(unit[1:2] != (SERVICE,) for unit in units) + more <= self.config["max_failed"]

    # What happens to one unit or clock

    def stage_time(self, g, stage):
        return self.groups[g]["wear"][stage - 1]["time"] if stage else self.groups[g].get("life")

    def job_time(self, g, job):
        group = self.groups[g]
        return group["service"] if job == SERVICE else (group if job == OWN else group["mode"][job]).get("repair")

    def run(self, draft, g, u, stage=0, age=0):
        phases = first_phases(self.stage_time(g, stage))
        return [draft.having(g, u, ("run", stage, phase, age), chance) for phase, chance in phases]

    def returned(self, draft, g, u):
        return self.run(draft, g, u) if self.vacant(draft, g) else [draft.having(g, u, WAIT)]

    def wind(self, draft, clock, time):
        return [draft.timing(clock, phase, chance) for phase, chance in first_phases(time)]

    def seen(self, draft, g, u, mode=OWN):
        group = self.groups[g]
        job, scrap = OWN if mode == OWN or "repair" not in group["mode"][mode] else mode, group.get("scrap", 0)
        if "resupply" in group:
            ordered = draft.fork(scrap).paying(group.get("price", 0))
            for phase, chance in first_phases(group["resupply"]):
                yield ordered.having(g, u, ("lost", phase), chance)
        else:
            yield draft.having(g, u, DEAD, scrap)
        if self.job_time(g, job) is None:
            yield draft.having(g, u, DEAD, 1 - scrap)
        elif "store" not in group:
            yield draft.having(g, u, ("queue", job), 1 - scrap)
        else:
            store = self.stores[group["store"]]
            for phase, chance in first_phases(store["lead_time"]):
                other = draft.having(g, u, ("queue", job), (1 - scrap) * chance).paying(store.get("per_part", 0))
                other.orders[list(self.stores).index(group["store"])].append(phase)
                yield other

    def struck(self, draft, g, u, mode):
        if mode == OWN or "test_every" not in self.groups[g]["mode"][mode]:
            return self.seen(draft, g, u, mode)
        return [draft.having(g, u, ("seized" if draft.units[g][u] == WAIT else "hidden", mode))]

    def failing(self, draft, victims):
        """Nothing happens if these would pass `max_failed`."""
        drafts = [draft]
        for victim in victims if self.may_fail(draft, len(victims)) else ():
            drafts = each(drafts, self.struck, *victim)
        return drafts

    def exposed(self, draft, g, mode):
        kind = "wait" if self.groups[g]["mode"][mode].get("dormant") else "run"
        return [(g, u, mode) for u, unit in enumerate(draft.units[g]) if unit[0] == kind]

    def sent(self, draft, g, u):
        return [draft.having(g, u, ("queue", SERVICE))] if "service" in self.groups[g] else self.run(draft, g, u)

    def inspected(self, draft, g):
        group, inspection = self.groups[g], self.groups[g]["inspection"]
        drafts = [draft.paying(inspection.get("per_inspection", 0))]
        for u, unit in enumerate(draft.units[g]):
            if unit[0] == "run" and unit[1] >= inspection.get("from_stage", 1):
                paid = [one.paying(group.get("per_service", 0), f"service.{self.names[g]}") for one in drafts]
                drafts = each(paid, self.sent, g, u)
        return drafts

    def overhauled(self, draft, g):
        drafts = [draft.paying(self.groups[g].get("per_overhaul", 0))]
        for u, unit in enumerate(draft.units[g]):
            if unit[0] == "run":
                drafts = each(drafts, self.sent, g, u)
        return drafts

    def tested(self, draft, g, mode):
        drafts = [draft.paying(self.groups[g]["mode"][mode].get("per_test", 0))]
        for u, unit in enumerate(draft.units[g]):
            if unit in (("hidden", mode), ("seized", mode)):
                drafts = each(drafts, self.seen, g, u, mode)
        return drafts

    def shocked(self, draft, name):
        modes = [(g, m) for g, group in enumerate(self.groups) for m, _ in enumerate(group["mode"])]
        exposed = [
            one for g, m in modes if self.groups[g]["mode"][m].get("shock") == name for one in self.exposed(draft, g, m)
        ]
        chances = [self.groups[g]["mode"][m].get("chance", 1) for g, _, m in exposed]
        for hits in itertools.product((False, True), repeat=len(exposed)):
            weight = math.prod(chance if hit else 1 - chance for chance, hit in zip(chances, hits, strict=True))
            # A unit that two modes strike fails in the first.
            victims = {(g, u): (g, u, m) for g, u, m in reversed(list(itertools.compress(exposed, hits)))}
            yield from self.failing(draft.fork(weight), list(victims.values()))

    # What follows in no time

    def started(self, draft, g):
        """Stop a backup that is not wanted, or try waiting units one by one."""
        if not self.wanted(draft, g):
            other = draft.fork()
            other.units[g] = [WAIT if unit[0] == "run" else unit for unit in draft.units[g]]
            return [other]
        waiting = [u for u, unit in enumerate(draft.units[g]) if unit[0] in ("wait", "seized")]
        if not waiting or not self.vacant(draft, g):
            return [draft]
        if all(draft.units[g][u] == WAIT for u in waiting):
            waiting = waiting[:1]
        fails, tries = self.groups[g].get("fails_to_start", 0) * self.may_fail(draft, 1), []
        for u in waiting:
            tried = draft.fork(1 / len(waiting))
            if (unit := draft.units[g][u]) == WAIT:
                tries += [*self.run(tried.fork(1 - fails), g, u), *self.seen(tried.fork(fails), g, u)]
            else:
                tries += self.seen(tried, g, u, unit[1])
        return each(tries, self.started, g)

    def back(self, draft, name):
        return draft.timing(f"crew.{name}", HERE).paying(self.crews[name].get("per_visit", 0))

    def called(self, draft, name):
        crew, clock, queued = self.crews[name], f"crew.{name}", self.count(draft, name, "queue")
        if draft.clocks[clock] == HERE and not queued + self.count(draft, name, "work"):
            return self.wind(draft, clock, crew["vacation"]) if "vacation" in crew else [draft.timing(clock, AWAY)]
        if draft.clocks[clock] == AWAY and queued >= crew.get("threshold", 1):
            return self.wind(draft, clock, crew["call_out"]) if "call_out" in crew else [self.back(draft, name)]
        return [draft]

    def begun(self, draft, g):
        """Begin this group's jobs one by one."""
        group = self.groups[g]
        if (crew := group.get("crew")) is not None:
            full = self.count(draft, crew, "work") == self.crews[crew]["size"]
            if full or draft.clocks.get(f"crew.{crew}", HERE) != HERE:
                return [draft]
        store = list(self.stores).index(group["store"]) if "store" in group else None
        for job, u in sorted((unit[1], u) for u, unit in enumerate(draft.units[g]) if unit[0] == "queue"):
            if job != SERVICE:
                if store is not None and not draft.shelves[store]:
                    continue
                draft = draft.paying(group.get("per_repair", 0), f"repair.{self.names[g]}")
                if store is not None:
                    draft.shelves[store] -= 1
            phases = first_phases(self.job_time(g, job))
            return each([draft.having(g, u, ("work", job, phase), p) for phase, p in phases], self.begun, g)
        return [draft]

    def settled(self, draft):
        drafts = [draft]
        for g in self.starting_order:
            drafts = each(drafts, self.started, g)
        for name in self.leaving:
            drafts = each(drafts, self.called, name)
        order = [name for crew in self.crews.values() for name in crew["priority"]]
        for name in order + [name for name in self.names if name not in order]:
            drafts = each(drafts, self.begun, self.names.index(name))
        return drafts

    def closed(self, draft, before):
        """The end of an instant: the grace begins or is restored, and outages are counted."""
        drafts, down, was_down = [draft], self.down(draft.units), self.down(before.units)
        if "grace" in self.config and self.is_up(down):
            draft.clocks.pop("grace", None)
        elif "grace" in self.config and "grace" not in draft.clocks:
            drafts = self.wind(draft, "grace", self.config["grace"])
        for one in drafts:
            one.amounts["outage_rate"] = self.works(before) and not self.works(one)
            for name in self.blocks:
                one.amounts[f"outage.{name}_rate"] = self.holds(name, was_down) and not self.holds(name, down)
        return drafts

    # What takes time

    def wear(self, now):
        for g, group in enumerate(self.groups):
            for m, mode in enumerate(group["mode"]):
                if "rate" in mode and (exposed := self.exposed(now, g, m)):
                    rate, beta = mode["rate"], mode.get("beta", 0)
                    yield from self.failing(now.fork(beta * rate), exposed)
                    for one in exposed:
                        yield from self.failing(now.fork((1 - beta) * rate), [one])
            for u, unit in enumerate(now.units[g]):
                if unit == WAIT:
                    yield from self.failing(now.fork(group.get("standby_rate", 0)), [(g, u, OWN)])
                elif unit[0] == "run":
                    _, stage, phase, age = unit
                    _, onward, exits = law(self.stage_time(g, stage))
                    yield now.having(g, u, ("run", stage, phase + 1, age), onward[phase])
                    if stage < len(group["wear"]):
                        yield from self.run(now.fork(exits[phase]), g, u, stage + 1, age)
                    else:
                        yield from self.failing(now.fork(exits[phase]), [(g, u, OWN)])
                    if "replace_at" in group and age == 0:
                        yield now.having(g, u, ("run", stage, phase, 1), 2 / group["replace_at"])
                    elif "replace_at" in group:
                        due = now.fork(2 / group["replace_at"]).paying(group.get("per_replacement", 0))
                        yield from self.sent(due, g, u)

    def work(self, now):
        for g, group in enumerate(self.groups):
            for u, unit in enumerate(now.units[g]):
                if unit[0] in ("work", "lost"):
                    _, onward, exits = law(self.job_time(g, unit[1]) if unit[0] == "work" else group["resupply"])
                    yield now.having(g, u, (*unit[:-1], unit[-1] + 1), onward[unit[-1]])
                    yield from self.returned(now.fork(exits[unit[-1]]), g, u)
        for s, store in enumerate(self.stores.values()):
            _, onward, exits = law(store["lead_time"])
            for order, phase in enumerate(now.orders[s]):
                moved, arrived = now.fork(onward[phase]), now.fork(exits[phase])
                moved.orders[s][order] += 1
                del arrived.orders[s][order]
                arrived.shelves[s] += 1
                yield from (moved, arrived)

    def renewing_clocks(self):
        found = {f"shock.{name}": shock["time"] for name, shock in self.config.get("shock", {}).items()}
        inspections = {name: group.get("inspection", {}) for name, group in self.config["group"].items()}
        return found | {f"inspection.{name}": one["time"] for name, one in inspections.items() if "time" in one}

    def ticks(self, now, ageing):
        times = self.renewing_clocks() | {"grace": self.config.get("grace")}
        times |= {f"crew.{name}": crew.get("vacation", crew.get("call_out")) for name, crew in self.crews.items()}
        for clock, phase in now.clocks.items():
            if phase in (HERE, AWAY, SPENT):
                continue
            (kind, _, name), (_, onward, exits) = clock.partition("."), law(times[clock])
            yield now.timing(clock, phase + 1, onward[phase])
            again = self.wind(ended := now.fork(exits[phase]), clock, times[clock])
            if kind == "grace":
                yield ended.timing(clock, SPENT)
            elif kind == "inspection":
                yield from each(again, self.inspected, self.names.index(name))
            elif kind == "shock":
                yield from each(again, self.shocked, name) if ageing else again
            elif self.count(now, name, "queue") >= self.crews[name].get("threshold", 1):
                yield self.back(ended, name)
            else:
                yield from again

    def moves(self, now):
        ageing = self.works(now) or not self.config.get("stop_when_down")
        drafts = [*(self.wear(now) if ageing else ()), *self.work(now), *self.ticks(now, ageing)]
        return each(each(drafts, self.settled), self.closed, now)

    def dates(self):
        """Tests, inspections and overhauls: for each kind, its (interval, first time, step, arguments)."""
        groups = list(enumerate(self.groups))
        tests = [
            (mode.get("test_every"), mode.get("first_test", 0), self.tested, (g, m))
            for g, group in groups
            for m, mode in enumerate(group["mode"])
        ]
        inspections = [(group.get("inspection", {}).get("every"), 0, self.inspected, (g,)) for g, group in groups]
        return tests, inspections, [(group.get("overhaul_every"), 0, self.overhauled, (g,)) for g, group in groups]

    def jumps(self, now, time):
        drafts = [now.fork()]
        for kind in self.dates():
            if due := [(step, arguments) for every, first, step, arguments in kind if falls_on(time, every, first)]:
                for step, arguments in due:
                    drafts = each(drafts, step, *arguments)
                drafts = each(drafts, self.settled)
        return each(drafts, self.closed, now)

    # The chain

    def gauges(self, now):
        down, up, money = self.down(now.units), self.works(now), self.config.get("economics", {})
        found = {"availability": up, "unavailability": not up, "outage_rate": 0}
        found["profit_rate"] = money.get("revenue", 0) if up else -money.get("downtime", 0)
        if "output" in self.config:
            new = {n: one["running"] * one.get("capacity", 1) for n, one in zip(self.names, self.groups, strict=True)}
            found["output"] = value(self.config["output"], self.values(now.units), self.blocks)
            found["lost_output"] = value(self.config["output"], new, self.blocks) - found["output"]
            found["profit_rate"] += money.get("per_output", 0) * found["output"]
        for name, group in zip(self.names, self.groups, strict=True):
            found |= {f"down.{name}": name in down, f"_both_down.{name}": name in down and not up}
            found |= {f"repair.{name}_rate": 0} | ({f"service.{name}_rate": 0} if "inspection" in group else {})
            found["profit_rate"] -= group.get("upkeep", 0) * group["units"]
            if "grace" not in self.config:
                needed = not self.is_up(down | {name})
                found[f"_needed.{name}"] = needed
                found[f"_birnbaum.{name}"] = decides = needed and self.is_up(down - {name})
                found[f"_critical.{name}"] = decides and name in down
        for name in self.blocks:
            found |= {f"down.{name}": not self.holds(name, down), f"outage.{name}_rate": 0}
        for name, crew in self.crews.items():
            found[f"busy.{name}"] = self.count(now, name, "work") / crew["size"]
            found["profit_rate"] -= crew.get("wage", 0) * crew["size"]
        found |= {f"away.{name}": now.clocks[f"crew.{name}"] != HERE for name in self.leaving}
        for (name, store), parts in zip(self.stores.items(), now.shelves, strict=True):
            found[f"stockout.{name}"] = parts == 0
            found["profit_rate"] -= store.get("holding", 0) * parts
        return found

    def intervals(self):
        return {every for kind in self.dates() for every, *_ in kind} - {None}

    def starts(self):
        units, shelves = [[WAIT] * one["units"] for one in self.groups], [one["stock"] for one in self.stores.values()]
        drafts = [Draft((units, shelves, [[]] * len(shelves), {f"crew.{name}": HERE for name in self.leaving}))]
        for g, group in enumerate(self.groups):
            for u in range(0 if "backs_up" in group else group["running"]):
                drafts = each(drafts, self.run, g, u)
        for clock, time in self.renewing_clocks().items():
            drafts = each(drafts, self.wind, clock, time)
        return each(drafts, self.settled)  # in which the crews leave

    def dense(self, most, until_failure=False):
        """The chain, or None if it has more than `most` states."""
        period, start = math.lcm(*self.intervals()), Counter()
        dates = [(every, first) for kind in self.dates() for every, first, *_ in kind if every]
        times = sorted({period, *(time for every, first in dates for time in range(first or every, period, every))})
        for one in self.starts():
            start[one.state(self.arrange)] += one.weight
        states, entries = list(start), []
        numbers = {state: number for number, state in enumerate(states)}
        for row, state in enumerate(states):
            now = Draft(state)
            for time in (0, *times):
                if until_failure and not self.works(now):
                    drafts = [now] if time else []
                else:
                    drafts = self.jumps(now, time) if time else self.moves(now)
                for draft in drafts:
                    if (column := numbers.setdefault(after := draft.state(self.arrange), len(states))) == len(states):
                        states.append(after)
                    entries.append((time, row, column, draft))
            if len(states) > most:
                return None
        size = len(states)
        matrices = {time: np.zeros((size, size)) for time in (0, *times)}
        amounts = {time: defaultdict(lambda: np.zeros(size)) for time in matrices}
        for row, state in enumerate(states):
            for name, gauge in self.gauges(Draft(state)).items():
                amounts[0][name][row] = gauge
        for time, row, column, draft in entries:
            matrices[time][row, column] += draft.weight
            for name, amount in draft.amounts.items():
                amounts[time][name][row] += draft.weight * amount
        calendar = [(span, matrices[t], amounts[t]) for span, t in zip(np.diff([0, *times]), times, strict=True)]
        purchases = sum(group.get("price", 0) * group["units"] for group in self.groups)
        return Dense(np.pad(list(start.values()), (0, size - len(start))), matrices[0], amounts[0], calendar, purchases)
