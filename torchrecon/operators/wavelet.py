"""The orthogonal Daubechies wavelet transform in two dimensions."""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.operators.algebra import LinearOperator


class Wavelet(LinearOperator):
    """Images `[..., H, W]` to coefficients in one array, the coarsest at the top left.

    It equals PyWavelets' `db<moments>` in its `periodization` mode. Sides are padded with zeros
    to a multiple of `2 ** levels`, so that `Wᴴ W` is the identity at any size. The image is
    first rolled by `shift` pixels on both axes: a few shifts together hide the dyadic grid.
    """

    def __init__(
        self, shape: tuple[int, int], moments: int = 2, levels: int = 3, shift: int = 0
    ) -> None:
        super().__init__()
        if moments < 1 or levels < 1:
            raise ValueError("a wavelet needs at least one vanishing moment and one level")
        self.shape, self.levels, self.shift = shape, levels, shift
        low = daubechies(moments)
        high = [(-1) ** k * tap for k, tap in enumerate(reversed(low))]
        # Tap k meets sample 2 (i + pairs) + parity, for output i.
        self.taps = [(*divmod(k + 1 - moments, 2), low[k], high[k]) for k in range(2 * moments)]

    def forward(self, image: Tensor) -> Tensor:
        extra_h, extra_w = (-side % 2**self.levels for side in self.shape)
        padded = pad(image, (0, extra_w, 0, extra_h))
        return self._analyse(padded.roll((self.shift, self.shift), (-2, -1)), self.levels)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        padded = self._synthesise(coefficients, self.levels)
        padded = padded.roll((-self.shift, -self.shift), (-2, -1))
        return padded[..., : self.shape[0], : self.shape[1]]

    def _analyse(self, x: Tensor, levels: int) -> Tensor:
        if levels == 0:
            return x
        bands = self._split(self._split(x, -2), -1)
        return _with_corner(bands, self._analyse(_corner(bands), levels - 1))

    def _synthesise(self, bands: Tensor, levels: int) -> Tensor:
        if levels == 0:
            return bands
        bands = _with_corner(bands, self._synthesise(_corner(bands), levels - 1))
        return self._merge(self._merge(bands, -1), -2)

    def _split(self, x: Tensor, dim: int) -> Tensor:
        phases = x.unflatten(dim, (-1, 2)).unbind(dim)
        met = [(phases[parity].roll(-pairs, dim), lo, hi) for pairs, parity, lo, hi in self.taps]
        low = reduce(torch.add, (lo * samples for samples, lo, _ in met))
        high = reduce(torch.add, (hi * samples for samples, _, hi in met))
        return torch.cat([low, high], dim)

    def _merge(self, bands: Tensor, dim: int) -> Tensor:
        low, high = bands.chunk(2, dim)
        phases = [torch.zeros_like(low)] * 2
        for pairs, parity, lo, hi in self.taps:
            phases[parity] = phases[parity] + torch.add(lo * low, high, alpha=hi).roll(pairs, dim)
        return torch.stack(phases, dim).flatten(dim - 1, dim)


def daubechies(moments: int) -> list[float]:
    """The minimum-phase low-pass filter with that many vanishing moments (Daubechies 1988)."""
    half_band = [math.comb(moments - 1 + k, k) for k in reversed(range(moments))]
    zeros = [-1.0] * moments
    for y in np.roots(half_band):
        zeros.append(min(np.roots([1, 4 * y - 2, 1]), key=abs))
    taps = np.poly(zeros).real
    return [float(tap) for tap in taps * math.sqrt(2) / taps.sum()]


def _corner(bands: Tensor) -> Tensor:
    return bands[..., : bands.shape[-2] // 2, : bands.shape[-1] // 2]


def _with_corner(bands: Tensor, corner: Tensor) -> Tensor:
    bands = bands.clone()
    _corner(bands).copy_(corner)
    return bands
