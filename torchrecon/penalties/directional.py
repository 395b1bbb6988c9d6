"""Total variation that knows which way the edges run."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.penalties.norms import L1
from torchrecon.penalties.penalty import ConvexPenalty, Weight


@dataclass(frozen=True)
class Directional(ConvexPenalty):
    """Weighted l1 of gradients `[..., 2, H, W]`, in a frame that turns from pixel to pixel.

    `direction` is a real unit vector at each pixel, `[..., 2, H, W]`. The gradient's part along
    it is weighted by `weight[..., 0, :, :]`, and the part across it by `weight[..., 1, :, :]`.
    """

    direction: Tensor
    weight: Weight

    def __call__(self, z: Tensor) -> Tensor:
        return L1(self.weight)(self._reflect(z))

    def prox(self, v: Tensor, step: Weight) -> Tensor:
        return self._reflect(L1(self.weight).prox(self._reflect(v), step))

    def _reflect(self, gradient: Tensor) -> Tensor:
        """To (along, across). A reflection is its own inverse, so this also goes back."""
        cos, sin = self.direction.unbind(-3)
        h, w = gradient.unbind(-3)
        return torch.stack([cos * h + sin * w, sin * h - cos * w], -3)
