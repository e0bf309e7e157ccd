"""`jaxrel sweep` and `jaxrel optimize`."""

import logging
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jaxrel import study
from jaxrel.analysis import open_results
from jaxrel.analysis.goals import choose_goal
from jaxrel.analysis.selection import Selection
from jaxrel.cli.configs import read_config, tell_approximations
from jaxrel.cli.error_estimates import print_errors_of_best, tell_warnings
from jaxrel.cli.results import TOP, print_best, print_sampling_errors
from jaxrel.cli.terminal import Exit, tell
from jaxrel.core.progress import doing
from jaxrel.evaluate.accuracy.estimate import LOGGER

MAX_OPTIMA_PRINTED = 100

_TOLD_LATER = logging.NullHandler()  # keeps Python from printing the warnings above the table, as well as below it


def sweep(options: Namespace) -> Exit:
    return _run("sweep", options, TOP)


def optimize(options: Namespace) -> Exit:
    return _run("optimize", options, MAX_OPTIMA_PRINTED)


def _run(kind: str, options: Namespace, top: int) -> Exit:
    config = read_config(options)
    tell_approximations(config, config.sweep.inputs)
    with doing("loading"):
        run: Callable[..., Any] = getattr(study, kind)  # only now: a config error must not wait for its imports
    logging.getLogger(LOGGER).addHandler(_TOLD_LATER)
    try:
        summary = doing("preparing the study")(run)(
            config,
            options.output,
            backend=options.backend,
            overwrite=options.overwrite,
            memory=options.memory,
            scheduler=options.scheduler,
        )
    finally:
        logging.getLogger(LOGGER).removeHandler(_TOLD_LATER)
    with open_results(summary.output) as results:
        print_best(Selection(results.table), choose_goal(results.table), top)
        print_sampling_errors(results.table)
        print_errors_of_best(results.table)
    achieved, _, failures = str(summary).partition("\n")
    print(f"\n{achieved}", flush=True)
    tell_warnings(summary.error_estimate)
    if failures:
        tell(failures)
    return Exit.DESIGNS_FAILED if summary.failed else Exit.DONE
