"""Multiplication entry by entry."""

from torch import Tensor

from torchrecon.operators.algebra import LinearOperator


class Diagonal(LinearOperator):
    """Multiplies by `weights`, which broadcast to the input's shape.

    With a boolean mask this is k-space sampling: unmeasured points become zero.
    """

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self._hold("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        return self.weights * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.weights.conj() * y
