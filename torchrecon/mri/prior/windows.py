"""Smooth fields, each fitted within overlapping Gaussian windows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Windows lie this many of their sigmas apart. A field has no detail that closer ones would add.
PITCH = 0.8
# A wide window hardly changes over this many rows, so they are added up before they are weighed.
# That is five times as quick.
RUN, WIDE_FROM = 8, 10.0


class Windows:
    """Windows over the last axes of a tensor, which have these `sides`. `sigmas` are in voxels."""

    def __init__(self, sides: Sequence[int], sigmas: Sequence[float], device: torch.device) -> None:
        axes = [_axis(side, sigma, device) for side, sigma in zip(sides, sigmas, strict=True)]
        self.gathering, self.spreading = [axis[0] for axis in axes], [axis[1] for axis in axes]
        self.in_runs = sigmas[-2] >= WIDE_FROM
        if self.in_runs:
            rows = self.gathering[-2].T
            self.gathering[-2] = (_runs(rows) / _runs(torch.ones_like(rows))).T

    def means(self, values: Tensor) -> Tensor:
        """The weighted mean within each window."""
        return along_axes(self.gathering, _runs(values) if self.in_runs else values)

    def field(self, values: Tensor) -> Tensor:
        """A value for each voxel, from one for each window."""
        return along_axes(self.spreading, values)

    def fit(self, parts: Tensor, weighted: Tensor, pulls: Tensor, ridge: Tensor | float) -> Tensor:
        """Least squares in each window: how much of each of `parts` a target holds.

        `weighted` is the parts under the fit's weights, and `pulls` their product with the target.
        Each is `[part, ...]`. `ridge` draws the amounts to zero where a window says little.
        """
        rows = [self.means(part * weighted[: i + 1]) for i, part in enumerate(parts)]
        order = range(len(parts))
        gram = torch.stack([rows[max(i, j)][min(i, j)] for i in order for j in order], -1)
        gram = gram.unflatten(-1, (len(parts), -1))
        # Parts may be equal, and weights so large that rounding swallows the ridge.
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-4).add_(ridge)
        return torch.linalg.solve_ex(gram, self.means(pulls).movedim(0, -1))[0].movedim(-1, 0)


def along_axes(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    """Each of the last axes of `values` under its own matrix."""
    order = list(enumerate(matrices, -len(matrices)))
    shrinking = matrices[-1].shape[0] < matrices[-1].shape[1]
    # The last axis is the quickest to multiply along, so it is done while there is most to do.
    for dim, matrix in order[::-1] if shrinking else order:
        if dim == -1:
            values = values @ matrix.T
        else:
            rest = values.shape[dim + 1 :]
            values = (matrix @ values.flatten(dim + 1)).unflatten(-1, rest)
    return values


def gaussian_rows(centres: Tensor, places: Tensor, sigma: float) -> Tensor:
    """A row for each centre, with weights for the places that add up to 1."""
    rows = torch.softmax(-(((centres[:, None] - places) / sigma) ** 2) / 2, 1)
    return rows * (rows > 1e-8)  # A CPU is a hundred times slower on denormal numbers.


def _runs(values: Tensor) -> Tensor:
    """The sum of each `RUN` rows, and of those left over."""
    whole = values.shape[-2] // RUN * RUN
    sums = values[..., :whole, :].unflatten(-2, (-1, RUN)).sum(-2)
    if whole == values.shape[-2]:
        return sums
    return torch.cat([sums, values[..., whole:, :].sum(-2, keepdim=True)], -2)


def _axis(side: int, sigma: float, device: torch.device) -> tuple[Tensor, Tensor]:
    voxels = torch.arange(side, dtype=torch.float32, device=device)
    count = min(side, math.ceil((side - 1) / (PITCH * sigma)) + 1)
    centres = torch.linspace(0, side - 1, count, device=device)
    blend = 0.6 * (side - 1) / (count - 1) if count < side else 0.01
    return gaussian_rows(centres, voxels, sigma), gaussian_rows(voxels, centres, blend)
