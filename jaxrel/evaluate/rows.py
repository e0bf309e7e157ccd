"""Named measures as the rows of a few arrays, so that a traced program does not grow with their number."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.symbolic.segments import take

Label = str | tuple[str, ...]  # of an array that is one measure, or of one with a row for each of several


@jax.tree_util.register_pytree_node_class
class Rows(Mapping[str, Any]):
    """A pytree whose leaves are those arrays. A name that is given again replaces the earlier one."""

    def __init__(self, blocks: Mapping[Any, Any] | None = None) -> None:
        self.blocks: list[tuple[Label, Any]] = []
        self._places: dict[str, tuple[int, int | None]] = {}
        self.update(blocks or {})

    def update(self, blocks: Mapping[Any, Any]) -> None:
        for label, block in blocks.blocks if isinstance(blocks, Rows) else blocks.items():
            self[label] = block

    def __setitem__(self, label: str | Sequence[str], block: Any) -> None:
        if isinstance(label, str):
            self._places[label] = len(self.blocks), None
            self.blocks.append((label, block))
        elif label:
            self._places |= {name: (len(self.blocks), row) for row, name in enumerate(label)}
            self.blocks.append((tuple(label), block))

    def __getitem__(self, name: str) -> Any:
        number, row = self._places[name]
        return self.blocks[number][1] if row is None else self.blocks[number][1][row]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def stack(self, names: Sequence[str], xp: Any = jnp) -> Any:
        """One array with a row for each of these, of which there must be some."""
        places, parts, first, count = [self._places[name] for name in names], [], {}, 0
        for number in dict.fromkeys(number for number, _ in places):
            label, block = self.blocks[number]
            parts.append(block[None] if isinstance(label, str) else block)
            first[number], count = count, count + len(parts[-1])
        return take(xp.concatenate(parts), np.array([first[number] + (row or 0) for number, row in places], np.int32))

    def only(self, names: Sequence[str], differentiated: Collection[str] = (), xp: Any = jnp) -> "Rows":
        """These and no others: an array for each that is `differentiated`, and one for all the rest."""
        kept = Rows({name: self[name] for name in names if name in differentiated})
        if rest := [name for name in names if name not in differentiated]:
            kept[rest] = self.stack(rest, xp)
        return kept

    def separate(self, names: Sequence[str]) -> dict[str, jax.Array]:
        """Each of these as an array of its own. Arrays that are not traced are cut up with nothing compiled."""
        rows: list[Any] = [block if isinstance(label, str) else _unstacked(block) for label, block in self.blocks]
        places = (self._places[name] for name in names)
        found = (rows[number] if row is None else rows[number][row] for number, row in places)
        return dict(zip(names, found, strict=True))

    def tree_flatten(self) -> tuple[list[Any], tuple[Label, ...]]:
        return [block for _, block in self.blocks], tuple(label for label, _ in self.blocks)

    @classmethod
    def tree_unflatten(cls, labels: Sequence[Label], blocks: Sequence[Any]) -> "Rows":
        rows = cls()
        for label, block in zip(labels, blocks, strict=True):
            rows[label] = block
        return rows


def _unstacked(block: Any) -> Sequence[jax.Array]:
    if isinstance(block, jax.core.Tracer):
        return jnp.unstack(block)
    home = block.sharding if getattr(block, "committed", False) and len(block.devices()) == 1 else None
    return jax.device_put(list(np.asarray(block)), home)
