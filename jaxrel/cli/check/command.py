"""Print the table of `jaxrel check` row by row, and its verdict."""

from argparse import Namespace

from jaxrel.cli.terminal import Exit, tell
from jaxrel.core.progress import doing
from jaxrel.core.version import __version__

_ROW = "  {:<16}{:<10}{:>7}{:>9}{:>13}{:>13}{:>13}{:>12}  {}"
_HEADER = ("Case", "Back end", "States", "Designs", "Designs/s", "Off formula", "Off kernel", "Tolerance", "")


def run(options: Namespace) -> Exit:
    with doing("loading JAX"):
        from jaxrel.cli.check import cases, trials

    print(f"jaxrel {__version__}, {trials.machine()}\n\n{_ROW.format(*_HEADER).rstrip()}", flush=True)
    failed = []
    for case in cases.CASES:
        kernel = None
        for backend in trials.backends():
            with doing(f"compiling and running the {case.name} case on {backend}"):
                trial = trials.attempt(case, backend, kernel)
            kernel = kernel or trial
            counts = [f"{count:,.0f}" for count in (trial.states, len(trial.values), trial.rate)]
            errors = ["" if error is None else f"{error:.0e}" for error in (*trial.errors, case.tolerance)]
            right = all(error is None or error <= case.tolerance for error in trial.errors) and not trial.trouble
            print(_ROW.format(case.name, backend, *counts, *errors, "ok" if right else "FAILED"), flush=True)
            if not right:
                failed.append(f"{case.name} on {backend}: {trial.trouble or 'a value is off'}")
    for failure in failed:
        tell(f"jaxrel: error: {failure}")
    if failed:
        return Exit.TROUBLE
    print("\nEvery value is right.")
    return Exit.DONE
