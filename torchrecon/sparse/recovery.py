"""What `solve` returns."""

from dataclasses import dataclass

from torch import Tensor

from torchrecon.solvers import Record


@dataclass(frozen=True, kw_only=True)
class Recovery:
    """The signal `x` that a method found, in double precision.

    Attributes:
        converged, iterations: `[batch]`, or without an axis where `x` is a single signal.
        history: The solver's tests of convergence, on the scaled problem, each `[batch]`.
        kept: From `vbjs`, the measurements that it used, counted from 0.
        weights: From `vbjs`, the weight that it gave each entry or edge.
        distances: From `vbjs`, how far apart the measurements' own reconstructions lie, `[J, J]`.
    """

    x: Tensor
    converged: Tensor
    iterations: Tensor
    history: tuple[Record, ...]
    kept: tuple[int, ...] | None = None
    weights: Tensor | None = None
    distances: Tensor | None = None
