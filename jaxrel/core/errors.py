"""The error for anything a user can mend, and the status of a design that has no answer."""

import difflib
from collections.abc import Iterable
from enum import IntEnum


class ConfigError(ValueError):
    """Bad input. The command line exits with 2.

    Args:
        message: the place, then the cause.

    Examples:
        >>> from jaxrel.config import load_config
        >>> try:
        ...     load_config({"model": "k_out_of_m"})
        ... except ConfigError as error:
        ...     print(error)
        model: unknown model 'k_out_of_m'; did you mean 'k_out_of_n'?
    """


class LimitError(ConfigError):
    """Input beyond a limit. It stops a whole study, where another fault fails only the designs that have it."""


class ForkError(RuntimeError):
    """jaxrel was called in a process that was forked from one in which JAX had started. There it would hang."""


class FailedDrawsWarning(UserWarning):
    """Some draws of the uncertain inputs have no answer. The message counts them, and gives their reasons."""


class FewDrawsWarning(UserWarning):
    """A few draws make most of a statistic, so it may be further off than its sampling error says."""


def reworded(error: object, message: str) -> ConfigError:
    """Return an error with a fuller message, which is a `LimitError` if `error` is one."""
    return LimitError(message) if isinstance(error, LimitError) else ConfigError(message)


class Status(IntEnum):
    """What became of one design. These codes are stored in result files, so they never change.

    Args:
        value: a code, as in the `status` column.

    Examples:
        >>> Status(1).name, Status.OK == 0
        ('INVALID', True)
    """

    OK = 0
    INVALID = 1
    NOT_CONVERGED = 2
    INFEASIBLE = 3
    PENDING = 4  # only in the partial result of a run that has not finished


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the nearest choice, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f"; did you mean '{nearest[0]}'?" if nearest else ""
