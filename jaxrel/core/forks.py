"""Refuse to work in a fork of a process in which JAX had started: it lacks JAX's threads, and would wait for them."""

import os
import sys

from jaxrel.core.errors import ForkError

_lacks_threads = False


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    if _lacks_threads:
        raise ForkError(
            "this process was forked after JAX had started, and JAX would hang in it. Start processes with "
            'multiprocessing.get_context("spawn"), or stay in one: jaxrel.sweep and jax.vmap use all cores'
        )


def _note_fork() -> None:
    global _lacks_threads
    # JAX has no public way to ask without starting, and its private one takes a lock that the fork may have frozen.
    _lacks_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
