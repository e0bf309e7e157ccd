"""Which of a cluster's workers can take batches, and a warning for each that no longer can."""

import logging
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from jaxrel.study.runner.memory import spell_bytes


class WorkerStatus:
    def __init__(self) -> None:
        self._present: set[str] | None = None
        self._paused: set[str] = set()
        self._ever_paused: set[str] = set()  # one that hovers at its limit is named once

    @property
    def awaited(self) -> str:
        """What a run waits for while no worker can take a batch."""
        return f"the paused worker at {min(self._paused)}" if self._paused else "a worker to join"

    def update(self, workers: Mapping[str, Mapping[str, Any]]) -> int:
        """Given what the scheduler knows of each worker, by its address, return how many are at work."""
        self._paused = {address for address, worker in workers.items() if worker.get("status") == "paused"}
        for address in sorted(self._paused - self._ever_paused):
            _warn(
                "The worker at %s is paused: it is near its memory limit of %s. Start it with --memory-limit 0.",
                address,
                spell_bytes(workers[address].get("memory_limit") or 0),
            )
        for address in sorted((self._present or set()) - set(workers)):
            _warn("The worker at %s has left the cluster; its batches go to others.", address)
        if not workers and self._present != set():
            _warn("The cluster has no workers; waiting for one to join.")
        self._present = set(workers)
        self._ever_paused |= self._paused
        return len(workers) - len(self._paused)


def _warn(message: str, *arguments: str) -> None:
    with tqdm.external_write_mode():  # on a line of its own, not after the bar
        logging.getLogger("jaxrel").warning(message, *arguments)
