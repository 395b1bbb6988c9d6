"""Where the work is done, and who hears of its progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from torchrecon.mri.chunks import Item, Progress, Result, work_through


@dataclass(frozen=True)
class Workers:
    """A device, and a listener for progress."""

    device: torch.device
    progress: Progress | None = None

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], stage: str
    ) -> list[Result]:
        """`function` of each item, in order."""
        return work_through(function, items, self.device, stage, self.progress)

    def report(self, stage: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(stage, done, total)
