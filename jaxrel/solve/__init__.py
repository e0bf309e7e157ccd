"""Long-run and transient solves, for batches of designs, as JAX operations.

A question about a chain is a `Task` (`task`, which also has the notation), written once for every back end:

    long_run    stationary means and mean times to absorption, with derivatives of any order
    gradients   the same with their gradients, by the adjoint method
    transient/  the distribution at given times, by uniformisation, Faber series or squaring
    calendar/   chains that also jump at fixed times

`host` runs a task in NumPy and Numba, and `device` in JAX operations. `primitive` makes a task a JAX primitive that
picks between them, `program` compiles functions that hold such primitives, and `sharding` spreads them over devices.
`loops` has the control flow of the code around a solve.
"""
