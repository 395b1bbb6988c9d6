"""What is wrong with one repeat, judged by its difference from the mean of others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.batchwise import power, tiny

LOST, SPIKES, LOCAL, THROUGHOUT = (
    "it lost lines",
    "it has spikes",
    "it differs in one place",
    "it differs throughout, as after motion",
)
# Multiples of the difference's median power. Noise passes them less than once in 10^10 values.
SPIKE_FROM, SPOT_FROM = 100.0, 36.0
# A spot must also reach this share of the image's peak, so that pulsation drops no repeat.
VISIBLE = 0.08
# Exact zeros in this share of the samples, where others have signal, were never received.
ZEROS = 0.01
# A fault is named after the samples, or after the few pixels, that hold this much of it.
MOST = 0.6
FEW_PIXELS = 0.015

Blur = Callable[[Tensor], Tensor]
"""From samples `[coil, n]` to the power of their blurred image, `[H, W]`."""


@dataclass(frozen=True)
class Difference:
    """A repeat's samples `own` and the `others`' mean, `[coil, n]`, where both are `shared`."""

    own: Tensor
    others: Tensor
    shared: Tensor
    blur: Blur

    def fault(self) -> float:
        """Above 1 for a fault that is too confined to show in the distance between repeats."""
        if not self.shared.any():
            return 0.0
        own, others, gap = self._powers
        zeros = float(((own == 0) & (others > gap.median())).float().mean()) / ZEROS
        spike = float((gap * self._spiky).max() / self._level(gap, SPIKE_FROM, others.mean()))
        spot = float(self._image.max() / self._level(self._image, SPOT_FROM, 0.0))
        if spot > 1:
            peak = self.blur(self.others * self.shared).max()
            spot = min(spot, float(self._image.max() / (VISIBLE**2 * peak + tiny(peak))))
        return max(zeros, spike, spot)

    def reason(self) -> str:
        if not self.shared.any():
            return THROUGHOUT
        own, others, gap = self._powers
        strong = gap * (gap > 10 * gap.median())
        if (own == 0).float().mean() > ZEROS or _holds(strong, own < others / 16):
            return LOST
        if _holds(strong, self._spiky & (gap > SPIKE_FROM * gap.median()) & (own > 25 * others)):
            return SPIKES
        excess = (self._image - 5 * self._image.median()).clamp_min(0)
        height, width = excess.shape
        h, w = divmod(int(excess.argmax()), width)
        rows, columns = (torch.arange(side, device=excess.device) for side in excess.shape)
        near = (rows[:, None] - h) ** 2 + (columns - w) ** 2 < FEW_PIXELS * height * width
        return LOCAL if _holds(excess, near) else THROUGHOUT

    @cached_property
    def _powers(self) -> tuple[Tensor, Tensor, Tensor]:
        own, others = self.own[:, self.shared], self.others[:, self.shared]
        return power(own).sum(0), power(others).sum(0), power(own - others).sum(0)

    @cached_property
    def _image(self) -> Tensor:
        return self.blur((self.own - self.others) * self.shared)

    @property
    def _spiky(self) -> Tensor:
        own, others, _ = self._powers
        return own > 4 * others

    @staticmethod
    def _level(values: Tensor, factor: float, least: Tensor | float) -> Tensor:
        return factor * values.median() + least + tiny(values)


def _holds(amounts: Tensor, where: Tensor) -> bool:
    return bool(amounts[where].sum() > MOST * amounts.sum())
