"""The progress bars of a study."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

from jaxrel.core.progress import bar_drawn

T = TypeVar("T")


class Bar(tqdm):
    """Tells the command when it is drawn, so that nothing else need be said meanwhile."""

    def __init__(self, total: int, unit: str, shown: bool, **options: Any) -> None:
        seconds = 0.1 if sys.stderr and sys.stderr.isatty() else 2.0  # a log keeps every redraw
        self._drawn = False
        super().__init__(total=total, unit=f" {unit}", miniters=1, mininterval=seconds, disable=not shown, **options)

    def display(self, *arguments: Any, **options: Any) -> Any:
        self._drawn = True
        bar_drawn()
        return super().display(*arguments, **options)

    def close(self) -> None:
        super().close()
        if self._drawn:
            self._drawn = False
            bar_drawn(open_line=False)


def counted(items: Sequence[T], unit: str, shown: bool, **options: Any) -> Iterator[T]:
    with Bar(len(items), unit, shown, **options) as bar:
        for item in items:
            yield item
            bar.update()
