"""Keep BLAS to one thread for a while."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

_SET_ON_IMPORT = "KMP_DUPLICATE_LIB_OK"  # by threadpoolctl; child processes would inherit it


def one_blas_thread() -> AbstractContextManager:
    return _threadpool_limits()(1, "blas")


@cache
def _threadpool_limits() -> Any:
    was_set = _SET_ON_IMPORT in os.environ
    from threadpoolctl import threadpool_limits

    if not was_set:
        os.environ.pop(_SET_ON_IMPORT, None)
    return threadpool_limits
