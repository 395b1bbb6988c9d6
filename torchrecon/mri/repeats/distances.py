"""How far apart the repeats of one slice lie, on the samples that each pair shares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.sparse.joint.agreement import CHANCE, CONFLICT, usual_distance

# Fewer shared values say nothing about a pair.
FEWEST_SHARED = 16
# Among fewer repeats than this, or beside identical ones, the closest distinct pair may be bad too.
# Then the noise distance is at most this multiple of what a repeat's own outer samples suggest.
ENOUGH, LEEWAY = 4, 1.2
# As shares of the signal. Under IDENTICAL is rounding. Under the floor, differences are harmless
# however low the noise: a scanner drifts, and gridding different spokes is not exact.
IDENTICAL = 1e-5
FLOOR, GRIDDED_FLOOR = 0.005, 0.06


@dataclass(frozen=True)
class Pairs:
    """For any two repeats, `[J, J]`, sums over the values that both measured.

    `products` is that of `conj(y_i) y_j`, `energy` that of `|y_i|²`, and `shared` their number.
    """

    products: Tensor
    energy: Tensor
    shared: Tensor

    @classmethod
    def of(cls, kspace: Tensor, mask: Tensor) -> Pairs:
        """From samples `[J, coil, n]`, zero where their mask `[J, 1, n]` is false."""
        # In double precision, since a distance is a small difference of these large sums.
        values, measured = kspace.flatten(1).to(torch.complex128), mask[:, 0].double()
        energy = power(values).reshape(kspace.shape).sum(1) @ measured.T
        shared = kspace.shape[1] * measured @ measured.T
        return cls((values.conj() @ values.T).cpu(), energy.cpu(), shared.cpu())

    @property
    def comparable(self) -> Tensor:
        return self.shared >= FEWEST_SHARED

    def distances(self, noise: float, floor: float = FLOOR) -> Tensor:
        """Equation 3.9 at the best global phase, in units of what noise alone gives.

        `noise` is an upper bound on a value's root mean square noise. NaN where nothing is shared.
        """
        squares = (self.energy + self.energy.T - 2 * self.products.abs()).clamp_min(0)
        plain = (squares / self.shared).sqrt().where(self.comparable, torch.inf)
        signal = math.sqrt(self.energy.trace() / self.shared.trace().clamp_min(1))
        plain = plain.where(plain > IDENTICAL * signal, 0)
        distinct = plain.where(plain > 0, torch.inf)
        unit = usual_distance(distinct)
        few, twins = distinct.isfinite().sum() < ENOUGH * (ENOUGH - 1), (plain == 0).triu(1).any()
        if few or twins or unit == math.inf:
            unit = min(unit, LEEWAY * math.sqrt(2) * noise)
        relative = plain / (max(unit, floor * signal) or 1.0)
        return relative.where(self.comparable, torch.nan)

    def conflicts(self, distances: Tensor) -> Tensor:
        return distances > CONFLICT + CHANCE * self.shared.rsqrt()

    def phases(self, first: Sequence[int]) -> Tensor:
        """The unit factors `[J]` that bring all repeats to the phase of `first[0]`.

        Each in turn is fitted to those before it, and the `first` ones lead. A repeat that shares
        nothing with them stays as it is.
        """
        products = self.products * self.comparable
        factors = torch.zeros(len(products), dtype=products.dtype)
        factors[first[0]] = 1
        for group in (first, range(len(factors))):
            while waiting := [j for j in group if factors[j] == 0]:
                pulls = products[waiting] @ factors
                best = int(pulls.abs().argmax())
                factors[waiting[best]] = pulls[best].sgn() if pulls[best] != 0 else 1
        return factors.to(torch.complex64)
