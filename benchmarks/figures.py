"""What a benchmark is asked for, and what it gives back."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    folder: Path  # empty, and on the disk that is to be measured
    runs: int
    scale: float  # of the stated counts; below 1 only to try a benchmark out

    def count(self, stated: int) -> int:
        return max(1, round(stated * self.scale))


@dataclass(frozen=True)
class Figure:
    """One quantity over all runs. A ratio's samples are each taken within one run."""

    name: str
    samples: Sequence[float]
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def is_missed(self) -> bool:
        too_low = self.at_least is not None and self.median < self.at_least
        return too_low or (self.at_most is not None and self.median > self.at_most)

    def __str__(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        target = ", ".join(f"{words} {bound:g}" for words, bound in bounds.items() if bound is not None)
        verdict = f"  {'MISSED' if self.is_missed else 'met'}: {target}" if target else ""
        samples = " ".join(f"{each:.5g}" for each in self.samples)
        return f"{self.name}: {self.median:.5g} {self.unit}".rstrip() + f"  [{samples}]{verdict}"
