"""Periodic finite differences."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchrecon.operators.algebra import LinearOperator


class AlongEachAxis(LinearOperator):
    """One filter along each of `dims`, stacked on a new axis just before the first of them.

    With the default `dims`, `[..., H, W]` becomes `[..., 2, H, W]`.
    """

    def __init__(self, dims: Sequence[int] = (-2, -1)) -> None:
        super().__init__()
        if not dims or max(dims) >= 0:
            raise ValueError(f"dims must count from the end, as in (-2, -1), not {tuple(dims)}")
        self.dims = tuple(dims)
        self.axis = min(dims) - 1

    @abstractmethod
    def filter(self, x: Tensor, dim: int, sign: int) -> Tensor:
        """The filter along `dim` for `sign` = 1, and its mirror image, the adjoint, for -1."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([self.filter(x, dim, 1) for dim in self.dims], self.axis)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip(y.unbind(self.axis), self.dims, strict=True)
        return reduce(torch.add, (self.filter(part, dim, -1) for part, dim in parts))


class ForwardDifference(AlongEachAxis):
    """`x[i + 1] - x[i]` along each of `dims`: `[..., H, W]` to `[..., 2, H, W]`."""

    def filter(self, x: Tensor, dim: int, sign: int) -> Tensor:
        return x.roll(-sign, dim) - x


class BackwardDifference(AlongEachAxis):
    """`x[i] - x[i - 1]` along each of `dims`: `[..., H, W]` to `[..., 2, H, W]`."""

    def filter(self, x: Tensor, dim: int, sign: int) -> Tensor:
        return x - x.roll(sign, dim)
