"""Run a job on every design: batches, workers, clusters and resuming."""

from jaxrel.study.runner.running import Summary, run

__all__ = ["Summary", "run"]
