"""A fork after first use gets an error, where JAX would hang."""

import multiprocessing
import os

import pytest
from sweep_tools import pumps

import jaxrel
from jaxrel.core.errors import ForkError


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_after_first_use_is_told_what_to_do(tmp_path):
    config = pumps({"grid": {"a": [1, 2]}})
    system = jaxrel.load(config)
    before = system.stationary(measures=["availability"])

    def child():
        for call in (system.stationary, lambda: jaxrel.load(config), lambda: jaxrel.sweep(config, tmp_path / "x.h5")):
            with pytest.raises(ForkError, match="spawn"):
                call()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0
    assert system.stationary(measures=["availability"]) == before
