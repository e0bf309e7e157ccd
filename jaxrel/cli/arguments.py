"""The commands and their options. Each names its handler as `module:function`."""

from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, _MutuallyExclusiveGroup

from jaxrel.core.backends import BACKENDS
from jaxrel.core.version import __version__

# What a command is said to be doing, when no step within it has a name of its own.
_STEPS = {
    "eval": "solving",
    "sweep": "reading the result",
    "optimize": "reading the result",
    "show": "reading the result",
    "report": "drawing the report",
    "fit": "fitting",
    "export": "writing the chain",
}


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="jaxrel",
        description="Evaluate, sweep and optimise Markov reliability models.",
        epilog="Start with: jaxrel example pumps > pumps.toml; jaxrel eval pumps.toml. "
        "Exit status: 0 done; 1 a fault of the machine, or a failed check; 2 bad input, "
        "nothing written; 3 finished, but some designs failed.",
    )
    parser.add_argument("--version", action="version", version=f"jaxrel {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, handler, add_options, purpose in (
        ("eval", "evaluate:run", _eval, "print the measures of one design, and their gradients"),
        ("sweep", "studies:sweep", _study, "evaluate all designs into a result file; run again, it resumes"),
        ("optimize", "studies:optimize", _study, "find the optimum of each design, and print them best first"),
        ("show", "results:show", _show, "print a summary of a result file and its best rows"),
        ("report", "results:report", _report, "write one self-contained page of plots and tables"),
        ("fit", "fit:run", _fit, "fit life distributions to field data, and print a config section for the best"),
        ("export", "configs:export", _export, "write the chain in Storm's DRN format"),
        ("example", "configs:example", _example, "list the shipped configs, or print one ready to run"),
        ("check", "check.command:run", _no_options, "verify each back end on this machine, and print its speed"),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        command.set_defaults(handler=handler, step=_STEPS.get(name, "working"))
        add_options(command)
        _repeated(command, "--model-file", "FILE.py", "run this Python file first, to register its models")
    return parser


def _config(command: ArgumentParser) -> None:
    command.add_argument("config", metavar="CONFIG", help="a TOML file")
    _repeated(command, "--set", "INPUT=VALUE", "give an input a TOML value, as in policy.units=3")
    command.add_argument(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="cpu: the vectorised kernel; xla: what a GPU runs (default: the one predicted to be quicker)",
    )


def _eval(command: ArgumentParser) -> None:
    _config(command)
    _repeated(command, "--measure", "NAME", "only this measure; profit@1000 is a transient one at a time")
    _repeated(command, "--grad", "MEASURE", "rank the sensitivities of this measure to every variable")
    _repeated(command, "--by", "INPUT", "with --grad, differentiate by this input instead of the variables")
    command.add_argument("--states", action="store_true", help="add the likeliest states, and the likeliest down ones")
    # This is short for --set, which --states must not make ambiguous.
    command.add_argument("--s", dest="set", action="append", default=[], help=SUPPRESS)
    command.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def _study(command: ArgumentParser) -> None:
    _config(command)
    _output(command, "FILE.h5")
    command.add_argument("--overwrite", action="store_true", help="start afresh, and replace the output once done")
    command.add_argument("--memory", metavar="SIZE", help="the memory to stay within, such as 2GB")
    command.add_argument("--scheduler", metavar="ADDRESS", help="spread the work over this Dask cluster")


def _show(command: ArgumentParser) -> None:
    _result(command)
    _ranking(command).add_argument(
        "--pareto",
        nargs=2,
        metavar="MEASURE",
        help="the designs that no other beats on both; min:MEASURE or max:MEASURE says which way is better",
    )
    command.add_argument("--top", type=_row_count, metavar="N", help="the best N (default: 10, or all with --csv)")
    command.add_argument("--where", metavar="CONDITION", help='only rows that meet this, as in "availability >= 0.9"')
    _repeated(command, "--measure", "NAME", "show this column too")
    command.add_argument("--csv", action="store_true", help="print a header and every selected row, with all columns")


def _report(command: ArgumentParser) -> None:
    _result(command)
    _output(command, "FILE.html")
    _ranking(command)


def _ranking(command: ArgumentParser) -> _MutuallyExclusiveGroup:
    order = command.add_mutually_exclusive_group()
    order.add_argument("--max", metavar="MEASURE", help="rank by this, the highest first")
    order.add_argument("--min", metavar="MEASURE", help="rank by this, the lowest first")
    return order


def _fit(command: ArgumentParser) -> None:
    command.add_argument(
        "lives",
        metavar="LIVES.csv",
        help="a CSV or .xlsx file with the columns time and failed, from and to, or installed and removed",
    )
    command.add_argument("--family", metavar="NAME", help="only this one: exponential, weibull, gamma or lognormal")
    _repeated(command, "--column", "NAME=HEADING", "say which column is which, as in time=hours or failed=status:2")
    command.add_argument("--until", metavar="DATE", help="with dates: the last day of the records, as in 2024-12-31")
    command.add_argument("--unit", metavar="UNIT", help="of the ages, such as hours (default with dates: days)")
    command.add_argument("--shape", type=float, help="fit only the Weibull of this shape; with no failure, bound it")
    command.add_argument("--level", type=float, default=0.9, help="of the intervals (default: 0.9)")
    command.add_argument("--json", action="store_true", help="print JSON, and nothing else")
    command.add_argument("-o", "--output", metavar="FILE.html", help="also write a page with probability plots")


def _export(command: ArgumentParser) -> None:
    _config(command)
    _output(command, "FILE.drn")


def _example(command: ArgumentParser) -> None:
    command.add_argument("name", nargs="?", metavar="NAME", help="the config to print")


def _no_options(command: ArgumentParser) -> None:
    pass


def _result(command: ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE.h5", help="the result of a sweep or an optimisation, finished or not")


def _output(command: ArgumentParser, name: str) -> None:
    command.add_argument("-o", "--output", required=True, metavar=name, help="the file to write")


def _repeated(command: ArgumentParser, flag: str, value: str, purpose: str) -> None:
    command.add_argument(flag, action="append", default=[], metavar=value, help=f"{purpose} (repeatable)")


def _row_count(text: str) -> int:
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"must be a whole number of rows, not {text!r}")
    return int(text)
