"""Solving `(A diag(weights) Aᴴ + ridge) y = rhs`, with weights for each problem."""

import torch
from torch import Tensor

# A CPU multiplies matrices quickest in groups that stay in its cache.
CACHED_VALUES = 2**16
# Rounding errors added to the diagonal, so that weights which span many decades do not break
# the factorisation. With 64 of them the interior-point method sometimes stalls.
NUDGE = 16


class WeightedGram:
    """The Cholesky factors for `weights` `[batch, n]` and a `ridge` that may be `[batch, 1]`."""

    def __init__(self, matrix: Tensor, weights: Tensor, ridge: Tensor | float) -> None:
        batch, (m, n) = len(weights), matrix.shape[-2:]
        size = max(1, CACHED_VALUES // (m * n)) if matrix.is_cpu else batch
        gram, half = matrix.new_zeros(batch, m, m), m // 2
        groups = (whole.split(size) for whole in (matrix.expand(batch, m, n), weights, gram))
        for a, w, out in zip(*groups, strict=True):
            # The factorisation reads only the lower triangle, so one quarter is left out.
            for first, last in ((0, half), (half, m)):
                rows = a.narrow(1, first, last - first) * w.unsqueeze(1)
                block = out.narrow(1, first, last - first).narrow(2, 0, last)
                block.copy_(rows @ a.narrow(1, 0, last).mH)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + NUDGE * torch.finfo(gram.dtype).eps).add_(ridge)
        self.lower = torch.linalg.cholesky_ex(gram).L

    def solve(self, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, rhs.unsqueeze(2), upper=False)
        return torch.linalg.solve_triangular(self.lower.mH, half, upper=True).squeeze(2)
