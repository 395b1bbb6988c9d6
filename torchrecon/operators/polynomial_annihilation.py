"""The polynomial annihilation (PA) edge detector, as used by Gelb and Scarnati (2018)."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchrecon.operators.differences import AlongEachAxis


class PolynomialAnnihilation(AlongEachAxis):
    """Periodic differences of order `m` along each of `dims`: `[..., H, W]` to `[..., 2, H, W]`.

    Polynomials of degree below `m` give zero, and a unit step between `i` and `i + 1` gives +1
    at `i`. Order 1 is the forward difference, and order 0 copies its input.
    """

    def __init__(self, order: int, dims: Sequence[int] = (-2, -1)) -> None:
        super().__init__(dims)
        if order < 0:
            raise ValueError(f"the order must be 0 or more, not {order}")
        self.order = order
        binomials = [(-1) ** j * math.comb(order, j) for j in range(order + 1)]
        past_the_step = (order + 1) // 2
        response = sum(binomials[past_the_step:])
        first = min(0, 1 - past_the_step)
        self.taps = {first + j: binomial / response for j, binomial in enumerate(binomials)}

    def filter(self, x: Tensor, dim: int, sign: int) -> Tensor:
        return reduce(torch.add, (tap * x.roll(-sign * at, dim) for at, tap in self.taps.items()))
