"""The encoding of samples that are not all equally noisy."""

from torch import Tensor

from torchrecon.mri.encoding import Encoding
from torchrecon.solvers import LinearStep, Problem


class Weighted(Encoding):
    """`plain`, with each sample times its positive `weights`. So is the k-space that it takes."""

    weights: Tensor

    def __init__(self, plain: Encoding, weights: Tensor) -> None:
        super().__init__()
        self.plain = plain
        self.register_buffer("mask", plain.mask)
        self.register_buffer("weights", weights)

    def forward(self, image: Tensor) -> Tensor:
        return self.weights * self.plain(image)

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.plain.adjoint(self.weights * kspace)

    def zero_filled(self, kspace: Tensor) -> Tensor:
        return self.plain.zero_filled(kspace / self.weights)

    def linear_step(self, problem: Problem, like: Tensor) -> LinearStep:
        return self.plain.linear_step(problem, like)

    def noise(self, kspace: Tensor) -> float:
        return self.plain.noise(kspace)

    def radius(self) -> Tensor:
        return self.plain.radius()

    def restricted(self, mask: Tensor) -> Encoding:
        return Weighted(self.plain.restricted(mask), self.weights)
