"""The cache of machine code never runs an old kernel, and never stops a command."""

import errno
import importlib
import sys

import pytest
from numba.core import caching, config

from jaxrel.core import progress
from jaxrel.core.compiling import cache, sources

FILES = {
    "made_limits": "from collections import namedtuple\nSCALE = 2\nPair = namedtuple('Pair', 'a b')\n",
    "made_inner": (
        "from jaxrel.core.compiling import fragment\nfrom made_limits import SCALE\n"
        "@fragment\ndef inner(x):\n    return SCALE * x + 1\n"
    ),
    "made_outer": (
        "from jaxrel.core.compiling import kernel\nfrom made_inner import inner\n"
        "@kernel\ndef outer(pair):\n    return inner(pair.a) - pair.b\n"
    ),
}


class Package:
    """Three modules: a kernel, the kernel that it calls, and the constants of that."""

    def __init__(self, folder):
        self.folder = folder
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(FILES[name].replace(old, new))

    def run(self):
        """As in a new process: the result, and whether its code came from the cache."""
        importlib.invalidate_caches()
        try:
            outer, pair = importlib.import_module("made_outer").outer, sys.modules["made_limits"].Pair(a=10, b=3)
            return outer(pair), bool(outer.stats.cache_hits)
        finally:
            for name in FILES:
                sys.modules.pop(name, None)


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "kernel_sources", lambda _: sources.kernel_sources.__wrapped__(tmp_path))
    return Package(tmp_path)


def refuse(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("edit", "result"),
    [(("made_inner", "+ 1", "+ 5"), 22), (("made_limits", "= 2", "= 3"), 28), (("made_limits", "a b", "b a"), 18)],
    ids=["a callee", "a callee's constant", "the order of fields"],
)
def test_a_change_in_another_file_compiles_again(package, edit, result):
    assert package.run() == (18, False)
    package.edit(*edit)
    assert package.run() == (result, False)
    assert package.run() == (result, True)


def test_a_disk_that_fills_after_the_index_does_not_bring_old_code_back(package, monkeypatch):
    package.run()
    package.edit("made_inner", "+ 1", "+ 5")
    with monkeypatch.context() as full:
        full.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
        assert package.run() == (22, False)
    assert package.run() == (22, False)


def test_kernels_run_where_no_folder_can_be_written(package, monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert [package.run(), package.run()] == [(18, False)] * 2


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(package, pattern):
    package.run()
    for path in package.folder.rglob(pattern):
        content = path.read_bytes()
        middle = len(content) // 2
        path.write_bytes(content[:middle] + bytes(64) + content[middle + 64 :])
    assert [package.run(), package.run()] == [(18, False), (18, True)]


def test_compiling_is_said_to_be_under_way(package, monkeypatch):
    class Steps(list):
        step = list.append

    monkeypatch.setattr(progress, "listeners", [steps := Steps()])
    package.run()
    assert steps[0].startswith("compiling kernels")
    assert not steps[-1].startswith("compiling")
