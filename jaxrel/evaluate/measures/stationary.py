"""Long-run means, mean times until something happens, and what a model derives from them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

import jax
import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import REWARD
from jaxrel.chain.discount import DISCOUNTED
from jaxrel.chain.outline import Outline, Passage
from jaxrel.core.symbolic.algebra import NEVER
from jaxrel.evaluate.catalogue import BREAK_EVEN, PRESENT_VALUE, TO_FAILURE
from jaxrel.evaluate.measures.break_even import break_even_time
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.solver_cache import FAILING, TIME
from jaxrel.evaluate.rows import Label, Rows
from jaxrel.linalg.solver import FOREVER
from jaxrel.models.parts.ratio import ratio

_MANY_RATIOS = 8  # fewer stay apart, so that the derivative of one does not solve for the others


def stationary_measures(
    design: Design,
    names: Sequence[str],
    differentiated: Collection[str],
    means: Callable[[Design, Sequence[str]], Rows] | None = None,
) -> Rows:
    """Those that are `differentiated` have separate derivatives. `means` stands in for `long_run_means`."""
    chain, catalogue = design.bound.outline, design.bound.catalogue
    needed, known = with_arguments(chain, names), set(catalogue.means)
    averaged = [name for name in needed if name in known]
    found = (
        means(design, averaged) if means else long_run_means(design, averaged, with_arguments(chain, differentiated))
    )
    totals: dict[str, dict[str, str]] = defaultdict(dict)
    for name in needed:
        passage, _, gauge = (name, "", TIME) if name in catalogue.passages else name.partition(":")
        if passage in catalogue.passages:
            totals[passage][name] = gauge
    for passage, gauges in totals.items():
        until = _until(design, catalogue.passages[passage], list(gauges.values()))
        found.update(dict(zip(gauges, until, strict=True)))
    found.update(_first_failure(design, needed))
    if any(map(catalogue.is_present_value, needed)):
        found[PRESENT_VALUE] = discounted_money(design, design.discount()) - design.numbers([chain.initial_cost])[0]
    if timed := [name for name in needed if name in chain.mean_times]:
        times = design.numbers([chain.mean_times[name] for name in timed])
        found[timed] = design.xp.where(times > NEVER, np.inf, times)
    if BREAK_EVEN in needed:
        found[BREAK_EVEN] = break_even_time(design)
    found.update(ratios := _ratios(design, found, [name for name in needed if name not in differentiated]))
    for name, (formula, arguments) in chain.derived.items():
        if name in needed and name not in ratios:
            numbers = iter(design.numbers([argument for argument in arguments if not isinstance(argument, str)]))
            values = [found[argument] if isinstance(argument, str) else next(numbers) for argument in arguments]
            found[name] = design.xp.asarray(formula(*values), float)
    return found


def _ratios(design: Design, found: Rows, names: Iterable[str]) -> Rows:
    """Those that are ratios of two measures in `found`, as one array: a plant may have thousands of importances."""
    derived = design.bound.outline.derived
    pairs = {name: derived[name].arguments for name in names if name in derived and derived[name].formula is ratio}
    pairs = {name: pair for name, pair in pairs.items() if all(isinstance(x, str) and x in found for x in pair)}
    if len(pairs) < _MANY_RATIOS:
        return Rows()
    return Rows({tuple(pairs): ratio(*(found.stack(side, design.xp) for side in zip(*pairs.values(), strict=True)))})


def with_arguments(chain: Outline, names: Iterable[str]) -> dict[str, None]:
    """These measures, and those that they are derived from."""
    needed = dict.fromkeys(names)
    for name, derived in reversed(chain.derived.items()):
        if name in needed:
            needed |= dict.fromkeys(argument for argument in derived.arguments if isinstance(argument, str))
    return needed


def long_run_means(design: Design, names: Sequence[str], differentiated: Collection[str]) -> Rows:
    if not names:
        return Rows()
    groups: dict[Label, int | np.ndarray] = {name: place for place, name in enumerate(names) if name in differentiated}
    if rest := {name: place for place, name in enumerate(names) if name not in differentiated}:
        groups[tuple(rest)] = np.array(list(rest.values()))
    solver = design.bound.solver()
    means = design.means(solver, design.bound.readout(solver, names), list(groups.values()))
    return Rows(dict(zip(groups, means, strict=True)))


def discounted_money(design: Design, discount: jax.Array) -> jax.Array:
    """For ever, without the purchases."""
    if not design.bound.chain.discrete:
        return _until(design, DISCOUNTED, ["profit_rate"])[0]
    # The run weighs step k by (1 + discount)^-(k + 1). That suits the costs of the move from it, but not its reward.
    money, reward = _until(design, DISCOUNTED, ["profit_rate", REWARD])
    return money + discount * reward


def _first_failure(design: Design, names: Collection[str]) -> dict[str, jax.Array]:
    """Totals until the system is first down, and gauges in the state in which it then is."""
    bound, catalogue = design.bound, design.bound.catalogue
    sources = {name: catalogue.until_failure[name] for name in names if name in catalogue.until_failure}
    sources |= {name: FAILING + catalogue.at_failure[name] for name in names if name in catalogue.at_failure}
    if not sources:
        return {}
    found = dict(zip(sources, _until(design, TO_FAILURE, list(sources.values())), strict=True))
    for name, source in sources.items():
        if source == "profit_rate":
            found[name] -= design.numbers([bound.chain.initial_cost])[0]
        elif name in catalogue.at_failure:  # it may be down from the start
            start = matrices.start_vector(bound.chain)
            down = start.take(~matrices.up_states(bound.chain)[start.rows])
            if len(terms := down.moved((1, bound.chain.size), 0, down.rows) @ bound.vector(catalogue.at_failure[name])):
                found[name] += (terms.coefficients * design.values(terms.nodes)).sum()
    return found


def _until(design: Design, passage: Passage, gauges: Sequence[str]) -> list[jax.Array]:
    solver = design.bound.solver(passage)
    start, defined = design.start_of(passage)
    totals = design.means(solver, design.bound.readout(solver, gauges), [*range(len(gauges))], start)
    xp = design.xp
    return [xp.where(defined, xp.where(abs(x) > FOREVER, xp.sign(x) * np.inf, x), np.nan) for x in totals]
