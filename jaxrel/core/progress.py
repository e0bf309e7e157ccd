"""What is under way, for a command to say when it has long been silent. Without a listener this does nothing."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Listener(Protocol):
    def step(self, name: str) -> None:
        """Note what is under way from now on."""

    def drawn(self, open_line: bool) -> None:
        """Note that a progress bar has been drawn, and whether its line is still open."""


listeners: list[Listener] = []
_steps: dict[object, str] = {}  # of all threads, in the order in which they began
_lock = threading.RLock()


@contextmanager
def doing(name: str) -> Iterator[None]:
    """Name a step that may take long, such as "building the chain". It also serves as a decorator."""
    if not listeners:
        yield
        return
    token = object()
    try:
        with _lock:
            _steps[token] = name
            _announce()
        yield
    finally:
        with _lock:
            _steps.pop(token, None)
            _announce()


def bar_drawn(open_line: bool = True) -> None:
    for listener in listeners:
        listener.drawn(open_line)


def _announce() -> None:
    for listener in listeners:
        listener.step(next(reversed(_steps.values()), "working"))
