"""Weighted l1-l2 that finds its own support and weight (Najiya and Sastry 2022, section 5)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.errors import InputError
from torchrecon.penalties import ConvexPenalty, L1MinusL2, Penalty
from torchrecon.solvers import Solution
from torchrecon.sparse.methods.penalised import LAMBDA, ROUNDS, SETTLED
from torchrecon.sparse.minimisation import nonconvex
from torchrecon.sparse.system import System

WEIGHTINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "inverse": lambda t: 1 / (1 + t),
    "exp": lambda t: torch.exp(-t),
    "tanh": lambda t: 1 - torch.tanh(t),
}


def self_weighted(
    system: System,
    weighting: str | float = "exp",
    energy: float = 0.9,
    unit: float | None = None,
    lam: float = LAMBDA,
    solver: str = "auto",
    iterations: int = ROUNDS,
    tolerance: float = SETTLED,
) -> Solution:
    """Each round's support is where the last two answers hold a share `energy` of their norm.

    Its weight is `weighting`: a constant, or a function of the largest entry `t` of the last
    answer. The paper takes `t` in the signal's own units, which `unit=1` does too. By default
    it is measured against the root mean square on the support, so that no scale matters.
    """
    if unit is not None and not isinstance(weighting, str):
        raise InputError("a constant weighting would ignore the unit: leave it out.")
    own_unit = None if unit is None else unit / system.unit
    nowhere = torch.zeros_like(system.back_projection, dtype=torch.bool)
    penalty = _SelfWeighted(L1MinusL2(lam), lam, weighting, energy, own_unit, nowhere)
    return nonconvex(system, penalty, lam, solver, iterations, tolerance)


def energy_support(x: Tensor, share: float) -> Tensor:
    """A mask of the fewest entries whose norm is at least `share` of the whole."""
    squares, order = power(x).sort(descending=True)
    before = squares.cumsum(1) - squares
    needed = (before < share**2 * squares.sum(1, keepdim=True)) & (squares > 0)
    return torch.zeros_like(needed).scatter(1, order, needed)


@dataclass
class _SelfWeighted(Penalty):
    """l1-l2 whose weights move on each time that DCA asks for a convex stand-in."""

    current: L1MinusL2
    lam: float
    weighting: str | float
    energy: float
    unit: Tensor | None
    earlier: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return self.current(z)

    def convex_near(self, z: Tensor) -> ConvexPenalty:
        latest = energy_support(z, self.energy)
        support, self.earlier = latest | self.earlier, latest
        weights = torch.where(support, self._weight(z, latest), 1)
        self.current = replace(self.current, weight=self.lam * weights)
        return self.current.convex_near(z)

    def _weight(self, z: Tensor, support: Tensor) -> Tensor:
        largest = z.abs().amax(1, keepdim=True)
        if not isinstance(self.weighting, str):
            return torch.full_like(largest, self.weighting)
        typical = ((power(z) * support).sum(1, True) / support.sum(1, True)).sqrt()
        t = largest / (typical if self.unit is None else self.unit)
        return WEIGHTINGS[self.weighting](t.nan_to_num(0))
