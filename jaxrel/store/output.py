"""The claim of one run on its output: who may write there, and what may be replaced."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from jaxrel.core.errors import ConfigError
from jaxrel.store.layout import STATUS, Layout
from jaxrel.store.merge import Finish, merge
from jaxrel.store.parts import Part, Parts
from jaxrel.store.reader import has_pending, open_finished

_ADVICE = "choose another output, or add --overwrite to replace it"
_INPUT_SUFFIXES = (".toml", ".csv", ".drn")  # never replaced: a slip of the hand would lose the study itself


class Output:
    """A result file, and the folder of parts beside it. `identity` holds the attributes that mark this study."""

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, str], overwrite: bool) -> None:
        if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
            raise ConfigError(f"output: must be the path of a file, not {path!r}")
        self.path, self._identity, self._overwrite = Path(path), identity, overwrite
        self._target = Path(os.path.realpath(path))  # so that a link and its target share a lock
        if os.fspath(path).endswith(("/", os.sep)) or os.path.isdir(self._target):
            raise ConfigError(f"{path}: the output is a folder; name a file, such as results.h5")
        if os.path.exists(self._target) and not self._target.is_file():
            raise ConfigError(f"{path}: the output is not a regular file")
        if self._target.suffix.lower() in _INPUT_SUFFIXES:
            raise ConfigError(f"{path}: a result is HDF5, and this is the name of an input; use one that ends in .h5")
        if not os.path.isdir(self._target.parent):
            raise ConfigError(f"{path}: there is no folder {self.path.parent}")
        self.parts = Parts(self._target)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock when a process dies, so a kill leaves no stale one."""
        lock = filelock.FileLock(self.parts.lock)
        try:
            self.parts.folder.mkdir(exist_ok=True)
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ConfigError(f"{self.path}: another run is writing this output; wait for it, or stop it") from None
        except OSError as error:
            raise ConfigError(f"{self.path}: cannot write {self.parts.folder}: {error.strerror}") from None
        try:
            yield
        finally:
            # While it is still held, so that this never deletes the lock of the next run.
            with contextlib.suppress(OSError):
                self.parts.lock.unlink()
            lock.release()
            with contextlib.suppress(OSError):
                self.parts.folder.rmdir()

    def is_finished(self) -> bool:
        """Whether this study's result is already whole. Refuse to replace anything else without leave."""
        if self._overwrite:
            return False
        try:
            begun, attributes = self.parts.layout(), self._attributes()
        except ConfigError as error:
            raise ConfigError(f"{error}; {_ADVICE}") from None
        if attributes is not None:
            self._require_same(attributes, "the result")
            if begun and not self._difference(begun.attributes):
                self.parts.clear()  # left by a kill just after the result went into place
            return True
        if begun:
            self._require_same(begun.attributes, f"an unfinished run (in {self.parts.folder.name})")
        return False

    def resume(self, layout: Layout) -> list[Part]:
        """Return what an earlier run of this study saved; or, if there was none, begin."""
        try:
            begun = self.parts.layout()
        except ConfigError:
            begun = None  # only with leave to overwrite does a damaged one get this far
        if begun and not self._difference(begun.attributes):
            if begun.digest == layout.digest:
                return self.parts.read(layout)
            if not self._overwrite:
                raise ConfigError(
                    f"{self.path}: the unfinished run was begun with another version of jaxrel, of its libraries or "
                    f"of the model ({begun.attributes.get('versions')}); {_ADVICE}"
                )
        self.parts.begin(layout)
        return []

    def publish(self, layout: Layout, finish: Finish) -> None:
        """Put the whole result in place, in one step, and only then delete its parts.

        Raises `MissingRowsError`, and changes nothing, if the parts lack any row.
        """
        try:
            with self.parts.replacing(self._target) as file:
                merge(file, layout, self.parts.read(layout), finish)
        except PermissionError as error:
            kept = f"the new rows are kept in {self.parts.folder.name}, so none is evaluated twice"
            raise PermissionError(error.errno, f"{error.strerror}; {kept}", str(self.path)) from None
        self.parts.clear()

    def discard_if_empty(self) -> None:
        """Delete a run that has saved no result, so that it does not stand in the way of a mended config."""
        layout = self.parts.layout()
        if layout and not any(part.has(STATUS.key) for part in self.parts.read(layout)):
            self.parts.clear()

    def _attributes(self) -> dict[str, Any] | None:
        """Return those of the result, if there is one."""
        if not os.path.exists(self._target):
            return None
        with open_finished(self.path) as file:
            if has_pending(file):  # the first release could leave such a file
                raise ConfigError(f"{self.path}: the result file is damaged: some of its designs were never evaluated")
            return dict(file.attrs)

    def _difference(self, attributes: Mapping[str, Any]) -> str | None:
        return next((name for name, value in self._identity.items() if attributes.get(name) != value), None)

    def _require_same(self, attributes: Mapping[str, Any], what: str) -> None:
        if name := self._difference(attributes):
            causes = {"kind": f"of jaxrel {attributes.get('kind')}", "fingerprint": "of a different config"}
            raise ConfigError(f"{self.path}: holds {what} {causes.get(name, f'with another {name}')}; {_ADVICE}")
