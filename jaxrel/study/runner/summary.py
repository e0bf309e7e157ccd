"""What a run reports when it is done."""

from dataclasses import dataclass
from pathlib import Path

from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.store.draws import FailedDraws

_REASONS_SHOWN = 10


@dataclass(frozen=True)
class Summary:
    """What `jaxrel.sweep` and `jaxrel.optimize` return.

    Args:
        output: the result file.
        designs: how many the whole file has.
        evaluated: how many this call evaluated.
        structures: how many state spaces the designs have.
        failures: the failed designs of the whole file, counted by reason.
        seconds: how long this call took.
        backend: the back end that ran.
        error_estimate: that of the best design, if its config approximates anything.
        draws: how many draws of the uncertain inputs each design has; 0 if no statistic was asked for.
        failed_draws: if any failed, in how many `designs`, and the `worst` of these with the `most` that failed.
        sampling_warnings: one for each statistic of the best design of which a few draws make most.

    Examples:
        >>> print(Summary(Path("study.h5"), 1000, 1000, 2, {"a: is negative": 3}, 0.5, "cpu"))
        1,000 designs (2 structures) in 0.5 s, 2,000 designs/s -> study.h5
        3 designs failed:
          3: a: is negative
    """

    output: Path
    designs: int
    evaluated: int
    structures: int
    failures: dict[str, int]
    seconds: float
    backend: str
    error_estimate: ErrorEstimate | None = None
    draws: int = 0
    failed_draws: FailedDraws | None = None
    sampling_warnings: tuple[str, ...] = ()

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    @property
    def rate(self) -> float:
        """Designs per second, with compiling and writing counted in."""
        return self.evaluated / self.seconds

    def __str__(self) -> str:
        each = f" of {self.draws:,} draws" if self.draws else ""
        whole = f"{_counted(self.designs, 'design')}{each} ({_counted(self.structures, 'structure')})"
        rate = f"{self.rate:,.0f}" if self.rate >= 100 else f"{self.rate:.3g}"
        speed = f"in {self.seconds:.1f} s, {rate} designs/s -> {self.output}"
        if not self.evaluated:
            lines = [f"{whole} were already evaluated -> {self.output}"]
        elif self.evaluated < self.designs:
            lines = [f"{whole}, resumed: the last {self.evaluated:,} {speed}"]
        else:
            lines = [f"{whole} {speed}"]
        if self.failed:
            lines.append(f"{_counted(self.failed, 'design')} failed:")
            lines += [f"  {count:,}: {reason}" for reason, count in list(self.failures.items())[:_REASONS_SHOWN]]
        if len(self.failures) > _REASONS_SHOWN:
            lines.append(f"  and {_counted(len(self.failures) - _REASONS_SHOWN, 'other reason')}")
        if self.failed_draws:
            lines.append(f"warning: {self.failed_draws.described(self.draws)}")
        lines += [f"warning: {warning}" for warning in self.sampling_warnings]
        return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
