"""The cosine transform of every 3×3 patch."""

import math

import torch
from torch import Tensor

from torchrecon.operators.algebra import LinearOperator

MEAN, SLOPE, BEND = 1 / 3, 1 / math.sqrt(6), 1 / math.sqrt(18)


class LocalCosine(LinearOperator):
    """The DCT of the periodic 3×3 patch around each pixel, without the patch's mean.

    `[..., H, W]` becomes `[..., 8, H, W]`. With the mean, the bands would be a tight frame.
    """

    def forward(self, image: Tensor) -> Tensor:
        bands = [band for rows in _split(image, -2) for band in _split(rows, -1)]
        return torch.stack(bands[1:], -3)

    def adjoint(self, bands: Tensor) -> Tensor:
        parts = [torch.zeros_like(bands[..., 0, :, :]), *bands.unbind(-3)]
        return _merge([_merge(parts[i : i + 3], -1) for i in (0, 3, 6)], -2)

    def normal(self, image: Tensor) -> Tensor:
        """All that the frame holds, less the mean's band."""
        mean = image
        for dim in (-2, -1, -2, -1):
            mean = mean.roll(1, dim) + mean + mean.roll(-1, dim)
        return image.sub(mean, alpha=MEAN**4)


def _split(x: Tensor, dim: int) -> list[Tensor]:
    before, after = x.roll(1, dim), x.roll(-1, dim)
    sides = before + after
    return [MEAN * (sides + x), SLOPE * (before - after), BEND * sides.sub(x, alpha=2)]


def _merge(bands: list[Tensor], dim: int) -> Tensor:
    mean, slope, bend = bands
    mean = MEAN * mean
    sides = mean.add(bend, alpha=BEND)
    before, after = sides.add(slope, alpha=SLOPE), sides.sub(slope, alpha=SLOPE)
    return mean.sub(bend, alpha=2 * BEND) + before.roll(-1, dim) + after.roll(1, dim)
