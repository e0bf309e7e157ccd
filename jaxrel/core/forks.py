"""Refuse to work in a fork of a process in which JAX had started: it lacks JAX's threads, and would wait for them."""

import os

from jaxrel.core.errors import ForkError
from jaxrel.core.jax_internals import backend_has_started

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
    _lacks_threads = backend_has_started()
