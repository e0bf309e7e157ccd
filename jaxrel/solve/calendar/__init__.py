"""Chains that also jump at fixed times, such as those of proof tests.

`period` has the problem and its notation. `dense` solves it for small chains, and `marched` for large ones.
`dense_adjoint` is reverse mode for the first.
"""
