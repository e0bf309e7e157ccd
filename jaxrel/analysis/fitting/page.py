"""The page about a fit, on the report's template."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxrel.analysis.cells import counted, printable, readable
from jaxrel.analysis.fitting.findings import CLOSE_AIC, Findings
from jaxrel.analysis.fitting.nonparametric import Steps, failed_share
from jaxrel.analysis.report.canvas import BLUE, RED, axis_title, house_style, panels, picture, use_log
from jaxrel.analysis.report.content import Chapter, ReportTable
from jaxrel.core.limits import MAX_AGE
from jaxrel.distributions.lives import FittedTime
from jaxrel.formats.saving import replacing_page

MAX_POINTS = 200  # of one plot
# The earlier a share stands here, the sooner it gets a tick, if there is room.
_TICKS = (0.5, 0.1, 0.9, 0.01, 0.99, *10.0 ** np.arange(-3, -13, -1), 0.999, 0.9999, 0.3, 0.7, 0.03, 0.2, 0.05, 0.003)


def write_page(found: Findings, inputs: Sequence[Path], target: Path) -> None:
    template = resources.files("jaxrel.analysis.report").joinpath("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    with replacing_page(target, inputs) as draft, house_style():
        html = page.render(
            name=printable(Path(found.lives.name).name),
            census=printable("; ".join([found.census, *found.lives.notes])),
            complete=True,
            warnings=found.warnings,
            notes=[],
            headline=None,
            sections=[_ranking(found), _plots(found)] if found.best else [Chapter("No failures", found.verdict)],
            config=found.config_section() if found.best else "",
        )
        draft.write_text(html, "utf-8")


def _ranking(found: Findings) -> Chapter:
    tables = [
        ReportTable(found.ranking_rows(), "Ranking", left=(0,)),
        ReportTable(found.estimate_rows(rounded=True), found.estimates_title, left=(0, 1)),
    ]
    if found.not_fitted:
        tables.append(ReportTable([("family", "why"), *found.not_fitted.items()], "Not fitted", left=(0, 1)))
    text = (
        f"{found.verdict} AIC, Akaike's information criterion, weighs how well a family fits against how many "
        f"parameters it has. Lower is better, and a difference below {CLOSE_AIC:g} means little."
    )
    if "lognormal" in found.fits:
        text += " The cv is the standard deviation divided by the mean."
    return Chapter("Families", text, tables=tables)


def _plots(found: Findings) -> Chapter:
    steps = failed_share(found.lives)
    text = (
        f"The points are the {steps.method} estimate, which assumes no family. Each plot is scaled so that its family "
        f"is a straight line, and a good fit has the points along it. The band is the {100 * found.level:g}% interval "
        "of the age by which each share has failed."
    )
    if steps.start > 0:
        text += f" The points begin from the share that each family has failing before the age {readable(steps.start)}."
    if steps.left_out:
        text += f" They leave out {counted(steps.left_out, 'unit')}, beyond an age at which no unit was watched."
    pictures = [
        picture(probability_plot(fitted, steps, found.level, found.lives.unit), _caption(fitted))
        for fitted in found.fits.values()
    ]
    return Chapter("Probability plots", text, pictures)


def _caption(fitted: FittedTime) -> str:
    parameters = ", ".join(f"{name} = {readable(value, 4)}" for name, value in fitted.parameters.items())
    return f"{fitted.family}: {parameters}; AIC {fitted.aic:.2f}."


def probability_plot(fitted: FittedTime, steps: Steps, level: float, unit: str = "") -> Figure:
    """The height of a share is the log of the fitted age for it, so the fit is straight whatever its family."""
    # At a known age the estimate jumps, and the middle of the jump is the usual place for the point.
    shares = (steps.before + steps.after) / 2 if steps.method == "Kaplan-Meier" else steps.after
    shares = shares + (1 - shares) * fitted.cdf(steps.start)
    inside = (shares > 0) & (shares < 1 - 1e-9)
    ages, shares = steps.ages[inside], shares[inside]
    logits = np.log(shares / (1 - shares))
    if len(ages) > MAX_POINTS:
        shown = np.unique(np.searchsorted(logits, np.linspace(logits[0], logits[-1], MAX_POINTS)))
        ages, shares = ages[shown], shares[shown]
    lowest, highest = (logits[0], logits[-1]) if len(ages) else (-2, 2)
    line = 1 / (1 + np.exp(-np.linspace(lowest - 0.7, max(highest + 0.7, lowest + 2), 30)))

    def height(share: np.ndarray) -> np.ndarray:
        return np.log(fitted.quantile(share))

    figure, (axes,) = panels(height=3.8)
    span = np.concatenate([ages, np.clip(fitted.quantile(line), 1 / MAX_AGE, MAX_AGE)])
    band, heights = np.clip(fitted.band(line, level), span.min() / 1e20, span.max() * 1e20), height(line)
    axes.fill_betweenx(heights, *band.T, color=BLUE, alpha=0.15, linewidth=0, label=f"{100 * level:g}% interval")
    axes.plot(fitted.quantile(line), heights, color=BLUE, label=fitted.family)
    axes.plot(ages, height(shares), "o", color=RED, markersize=4 if len(ages) < 60 else 2.5, label=steps.method)
    use_log(axes, "x", span)
    if span.max() < 8 * span.min():
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif span.max() > 1e5 or span.min() < 1e-3:  # long numbers need room
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if span.max() < 1000 * span.min() else (1,), numticks=7))
    margin = (span.max() / span.min()) ** 0.08
    ticks: dict[float, str] = {}
    for share in _TICKS:
        at = float(height(np.array(share)))
        if line[0] <= share <= line[-1] and all(abs(at - other) > np.ptp(heights) / 16 for other in ticks):
            ticks[at] = f"{100 * share:.4g}%"
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set(xlim=(span.min() / margin, span.max() * margin), ylim=heights[[0, -1]])
    axes.set(xlabel=axis_title(f"age [{unit}]" if unit else "age"), ylabel="share that has failed")
    axes.legend(loc="upper left")
    return figure
