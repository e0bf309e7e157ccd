"""Gauss-Seidel iteration, for chains whose factors would fill in too much. Begin with `gauss_seidel`.

- `partition` orders the states, and `anderson` accelerates the iteration.
- On the CPU, `passes` iterates, `aggregation` speeds up long queues, and `cuts` checks the result.
- `device` iterates and checks in plain JAX operations.
- `factors` is what the two share, and hands the designs on which they stall to `multilevel`.
"""
