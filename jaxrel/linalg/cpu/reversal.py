"""The CPU's kernel for the adjoint of uniformisation, which takes a whole block of jumps in one call."""

from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.cpu.kernels import contract
from jaxrel.linalg.cpu.lanes import broadcast, load, magnitude, store, unless_below
from jaxrel.linalg.jit import kernel
from jaxrel.linalg.operators import Contraction

_UNDERFLOW = 1e-305  # less is 0, since arithmetic on denormal numbers is slow


@kernel
def jump(laws: Vectors, chances: Vectors, stay: Vectors, flows: Contraction) -> None:
    """Fill each of the `laws` from the one before it."""
    for step in range(1, len(laws)):
        contract(laws[step - 1], chances, laws[step], flows.starts, flows.coefficients, flows.first, flows.second)
        _add(laws[step], stay, laws[step - 1])


@kernel
def jump_back(
    laws: Vectors,
    chances: Vectors,
    stay: Vectors,
    rewards: Vectors,
    tables: tuple[Contraction, Contraction, Contraction],
    values: Vectors,
    gradient: Vectors,
    scratch: tuple[Vectors, Vectors, Vectors],
) -> None:
    """Update `values` and `gradient`. The tables are the flows', the generator's and the readout's; see `JumpBlock`."""
    (flows, generator, readout), (one, earlier, slopes) = tables, scratch
    for step in range(len(rewards) - 1, -1, -1):
        contract(
            laws[step], values, slopes, generator.starts, generator.coefficients, generator.first, generator.second
        )
        _add(gradient, one, slopes)
        contract(values, chances, earlier, flows.starts, flows.coefficients, flows.first, flows.second)
        _add(earlier, stay, values)
        contract(one, rewards[step], values, readout.starts, readout.coefficients, readout.first, readout.second)
        _add(values, one, earlier)


@kernel
def _add(total: Vectors, scale: Vectors, vector: Vectors) -> None:
    """`total += scale * vector`, where `scale` may have a single row."""
    for group in range(len(total)):
        totals, scales, vectors = total[group], scale[group], vector[group]
        for row in range(len(totals)):
            value = load(totals, row) + load(scales, row * (len(scales) > 1)) * load(vectors, row)
            store(totals, row, unless_below(value, magnitude(value), broadcast(_UNDERFLOW)))
