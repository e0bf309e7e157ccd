"""Chains that also jump at fixed times, such as those of proof tests. They differentiate in forward mode.

`period` has the problem and its notation. `dense` solves it for small chains, and `marched` for large ones.
"""
