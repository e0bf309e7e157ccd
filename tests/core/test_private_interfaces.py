"""Each private interface of JAX and Numba that jaxrel uses, so that an upgrade that breaks one is told by name."""

import inspect

import jax
import jax.numpy as jnp
import numba
import pytest
from jax.extend.core import Primitive
from numba.core import caching

from jaxrel.core import jax_internals


def test_jax_xla_bridge_still_lists_its_started_backends():
    jax.devices()
    assert jax_internals.backend_has_started(), "jax._src.xla_bridge._backends has changed"


def test_jax_partial_eval_still_drops_dead_code_by_our_rules():
    primitive, asked = Primitive("marked"), []
    primitive.def_abstract_eval(lambda x: x)

    def rule(used, equation):
        asked.append((list(used), equation.primitive))
        return [True], equation.replace(params={"rewritten": True})

    jax_internals.register_dead_code_rule(primitive, rule)
    traced = jax.make_jaxpr(lambda x, y: (jnp.sin(y), primitive.bind(x))[1])(1.0, 2.0)
    left = jax_internals.without_dead_code(traced.jaxpr)
    assert asked == [([True], primitive)], "partial_eval.dce_rules has changed"
    assert [each.params for each in left.eqns] == [{"rewritten": True}], "partial_eval.dce_jaxpr has changed"
    assert len(left.invars) == 2


@pytest.mark.parametrize(
    ("owner", "method", "arguments"),
    [
        ("FunctionCache", "load_overload", 2),
        ("FunctionCache", "save_overload", 2),
        ("FunctionCache", "_index_key", 2),
        ("IndexDataCacheFile", "__init__", 3),
        ("IndexDataCacheFile", "save", 2),
        ("IndexDataCacheFile", "load", 1),
        ("IndexDataCacheFile", "_load_index", 0),
    ],
)
def test_numba_caching_still_has_the_methods_that_the_kernel_cache_overrides(owner, method, arguments):
    assert len(inspect.signature(getattr(getattr(caching, owner), method)).parameters) == 1 + arguments


def nothing():
    pass


def test_numba_caching_still_has_the_attributes_that_the_kernel_cache_reads():
    """The kernel cache hides its errors, so a missing one would only show as compiling on every run."""
    cache = numba.njit(cache=True)(nothing)._cache
    assert isinstance(cache, caching.FunctionCache)
    assert {"_impl", "_cache_path", "_cache_file", "_py_func"} <= set(vars(cache))
    assert {"_version", "_source_stamp"} <= set(vars(cache._cache_file))
    assert cache._impl.filename_base and cache._impl.locator.get_source_stamp()
