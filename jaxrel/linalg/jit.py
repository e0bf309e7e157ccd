"""How the solvers compile their loops."""

from typing import Any

import numba.extending

from jaxrel.core.compiling import compiled as compiled
from jaxrel.core.compiling import fragment as fragment
from jaxrel.core.compiling import kernel as kernel

inlined: Any = numba.njit(inline="always")
intrinsic: Any = numba.extending.intrinsic  # whose declared type keeps the first parameter, which callers leave out
