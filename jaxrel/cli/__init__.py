"""The `jaxrel` command. A command's module is imported only when it runs, so `--help` waits for nothing."""

import atexit
import contextlib
import gc
import io
import os
import pkgutil
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence

from jaxrel.cli.arguments import build_parser
from jaxrel.cli.terminal import Exit, tell
from jaxrel.cli.watching import never_silent, prompt_interrupts
from jaxrel.core.errors import ConfigError
from jaxrel.core.progress import doing


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a user's label may not fit the terminal's encoding
    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:
        return Exit.BAD_INPUT if stop.code else Exit.DONE
    is_study = "overwrite" in options
    interrupted = f"jaxrel: interrupted{'; run the same command to carry on' if is_study else ''}"
    if is_ours := argv is None and threading.current_thread() is threading.main_thread():  # the process, that is
        # Searching all that JAX and Numba define for garbage takes a quarter of a short run, at import and at exit.
        atexit.register(gc.freeze)
        gc.set_threshold(50_000 if is_study else 500_000)  # a long study must still free its cycles
    try:
        with prompt_interrupts(interrupted) if is_ours else contextlib.nullcontext(), never_silent():
            return _run(options)
    except ConfigError as error:
        tell(f"jaxrel: error: {error}")
        return Exit.BAD_INPUT
    except BrokenPipeError:
        # As after `| head`. Python flushes once more at exit, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except OSError as error:
        tell(f"jaxrel: error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
        return Exit.TROUBLE
    except MemoryError:
        tell("jaxrel: error: out of memory")
        return Exit.TROUBLE
    except KeyboardInterrupt:
        tell(interrupted)
        return Exit.INTERRUPTED


def _run(options: Namespace) -> int:
    with doing("loading"):
        for name in options.model_file:
            from jaxrel.config.model_files import run_model_file

            run_model_file(name)
        handler = pkgutil.resolve_name(f"{__name__}.{options.handler}")
    with doing(options.step):
        status = handler(options)
        sys.stdout.flush()
    return status
