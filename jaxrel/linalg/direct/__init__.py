"""Sparse GTH elimination. Begin with `solver`, which has the method.

- Once for each structure: `ordering`, `symbolic` (the fill), `program`, and `elimination`, which holds the plan.
- On either back end: `factors`, the solves with the triangular factors.
- On the CPU: `cpu` picks among `kernels` and `panels`, and `fused` does a whole long run in one call.
- On a device: `device`, with its `schedule` and its dense `blocks`.
"""
