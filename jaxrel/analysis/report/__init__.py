"""One self-contained HTML page about a result. Each section appears only if the file holds something for it."""

from importlib import resources
from pathlib import Path

import jinja2

from jaxrel.analysis.cells import printable
from jaxrel.analysis.goals import Goal
from jaxrel.analysis.report import facts, uncertainty
from jaxrel.analysis.report.block_diagram import block_diagram
from jaxrel.analysis.report.canvas import house_style
from jaxrel.analysis.report.effects import effects
from jaxrel.analysis.report.field import Field
from jaxrel.analysis.report.sensitivities import sensitivities
from jaxrel.analysis.report.series import progress, transients
from jaxrel.analysis.report.trade_off import trade_off
from jaxrel.analysis.summary import census, draw_warnings
from jaxrel.analysis.table import Table
from jaxrel.formats.saving import replacing_page

_SECTIONS = (
    facts.best_designs,
    uncertainty.distributions,
    uncertainty.sobol_indices,
    block_diagram,
    facts.approximation,
    facts.failures,
    uncertainty.failed_draws,
    effects,
    trade_off,
    transients,
    sensitivities,
    progress,
    facts.ranges,
    facts.provenance,
)


def write_report(table: Table, source: Path, target: Path, goal: Goal) -> None:
    template = resources.files(__name__).joinpath("page.html").read_text("utf-8")
    # Escaping is on for everything, so users' text stays text.
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    with replacing_page(target, [source]) as draft, house_style():
        field = Field(table, goal)
        html = page.render(
            name=printable(source.name),
            census=census(table),
            complete=table.complete,
            warnings=[*facts.warnings(table), *draw_warnings(table)],
            notes=facts.notes(field),
            headline=facts.headline(field),
            sections=[section for write in _SECTIONS if (section := write(field))],
            config=facts.config_text(table),
        )
        draft.write_text(html, "utf-8")
