"""Linear algebra on the generators of Markov chains, for batches of designs.

Q is the generator of a `Subchain`, and p its distribution at time 0. Nearly every measure comes from one problem,

    x (sI - Q) = p,

whose solution x is the expected time spent in each state (the *sojourn times*) if every state is also left at the rate
s, the *shift*. Gradients also need the transposed problem (sI - Q) v = r, whose solution is the reward r still to come
from each state (the *values*). The entries of Q are constant multiples of a few numbers, the *weights*, and only those
differ between designs. On the CPU, eight designs are solved at once, one in each *lane* of a vector register.

- `solver` is what every method offers, and `choice` picks one.
- `direct` is GTH elimination, `iterative` is Gauss-Seidel, and `kronecker` serves chains too large to write out.
- `engine` is the arithmetic that methods are written against: `cpu` implements it in Numba, and `xla` in JAX.
- `adjoint` turns times and values into a gradient.
"""
