"""What an object says of itself, at a prompt and in a notebook."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 100
_MOST_AS_TEXT, _MOST_AS_HTML = 40, 100  # entries of one row
_MOST_OF_A_FAMILY = 4


def by_family(names: Sequence[str]) -> list[str]:
    """Many names that begin alike stand as one, so that they do not crowd out the others.

    >>> by_family(["up", *(f"state.{number}" for number in range(9)), "down.a"])
    ['up', 'state.* (9)', 'down.a']
    """
    families = [name.partition(".")[0] + "." if "." in name else name for name in names]
    sizes = Counter(families)
    shown = (
        f"{head}* ({sizes[head]:,})" if sizes[head] > _MOST_OF_A_FAMILY else name
        for head, name in zip(families, names, strict=True)
    )
    return list(dict.fromkeys(shown))


class Display(NamedTuple):
    """A title, and lists under their headings. An empty list is left out, and a long one is cut."""

    title: str
    rows: dict[str, Sequence[str]]

    def text(self) -> str:
        rows = self._joined(_MOST_AS_TEXT)
        margin = 4 + max(map(len, rows), default=0)
        lines = [
            textwrap.fill(
                entries,
                _WIDTH,
                initial_indent=f"  {heading}:".ljust(margin),
                subsequent_indent=" " * margin,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for heading, entries in rows.items()
        ]
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{escape(heading)}</th><td {left}>{escape(entries)}</td></tr>"
            for heading, entries in self._joined(_MOST_AS_HTML).items()
        )
        # These classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(self.title)}</b><table>{rows}</table></div>'

    def _joined(self, most: int) -> dict[str, str]:
        joined = {}
        for heading, entries in self.rows.items():
            shown = [entry if entry.isprintable() else repr(entry) for entry in entries[:most]]
            if shown:
                joined[heading] = ", ".join(shown) + f" and {len(entries) - most:,} more" * (len(entries) > most)
        return joined
