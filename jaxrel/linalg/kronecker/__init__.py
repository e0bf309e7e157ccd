"""Solves for chains that stay in Kronecker factors, one design at a time. Begin with `solver`.

`products` multiplies by Q, `gauss_seidel` finds times and values, and `gmres` accelerates it.
"""
