"""Write an output without harming an input, or the old output if writing fails."""

import logging
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxrel.core.errors import ConfigError

_HDF5_SIGNATURE = b"\x89HDF"
_PAGE_SUFFIXES = ("", ".html", ".htm")


@contextmanager
def replacing(target: Path, inputs: Iterable[Path]) -> Iterator[Path]:
    """Give a path to write to. It takes the place of `target` only if the block ends well."""
    if any(_same_file(target, source) for source in inputs):
        raise ConfigError(f"{target}: that is an input of this command; choose another output")
    if target.is_dir():
        raise ConfigError(f"{target}: that is a folder; name a file")
    if target.is_file() and _holds_other_work(target):
        raise ConfigError(f"{target}: that is a config, a table or a result file; choose another output")
    if target.exists() and not target.is_file():
        # A device or a pipe must be written to, not replaced.
        with _naming(target, target):
            yield target
        return
    real = Path(os.path.realpath(target))
    try:
        folder = tempfile.TemporaryDirectory(prefix=".jaxrel-", dir=real.parent)
    except (FileNotFoundError, NotADirectoryError):
        raise ConfigError(f"{target}: the folder {target.parent} does not exist") from None
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    draft = Path(folder.name, real.name)
    with folder, _naming(target, draft):
        yield draft
        put_in_place(draft, real)


@contextmanager
def replacing_page(target: Path, inputs: Iterable[Path]) -> Iterator[Path]:
    """As `replacing`, for an HTML page. A name such as figure.pdf gets a warning."""
    with replacing(target, inputs) as draft:
        yield draft
    if target.suffix.lower() not in _PAGE_SUFFIXES:
        advice = "end its name in .html, and for a PDF print it from a browser"
        logging.getLogger("jaxrel").warning("%s: a report is an HTML page, whatever its name; %s", target, advice)


def put_in_place(draft: Path, target: Path) -> None:
    """Rename in one step. Windows refuses while any program has the old file open."""
    try:
        draft.replace(target)
    except PermissionError as error:
        advice = "the old file is unchanged; if a viewer or a Python session has it open, close it there and run again"
        raise PermissionError(error.errno, f"cannot be replaced ({error.strerror}); {advice}", str(target)) from None


@contextmanager
def _naming(target: Path, draft: Path) -> Iterator[None]:
    """A failed write names no file, or only the draft, which the user has never heard of."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename in (None, draft, str(draft)):
            raise OSError(error.errno, error.strerror, str(target)) from None
        raise


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _holds_other_work(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".toml", ".csv", ".xlsx") or file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
