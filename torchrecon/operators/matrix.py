"""A dense matrix."""

import torch
from torch import Tensor

from torchrecon.operators.algebra import LinearOperator


class Matrix(LinearOperator):
    """`[..., n]` to `[..., m]`, by one matrix `[m, n]` or one for each problem, `[batch, m, n]`."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        if matrix.ndim not in (2, 3):
            raise ValueError(f"a matrix is [m, n] or [batch, m, n], not {list(matrix.shape)}")
        self._hold("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return rows_times(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return rows_times(y, self.matrix.conj())


def rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, where the matrix is shared or has the rows' first axis as its own."""
    dtype = torch.promote_types(rows.dtype, matrix.dtype)
    rows, matrix = rows.to(dtype), matrix.to(dtype)
    if matrix.ndim == 2:
        return rows @ matrix
    product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrix
    return product.reshape(len(product), *rows.shape[1:-1], -1)
