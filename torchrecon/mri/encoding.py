"""How a scanner turns images into k-space."""

from __future__ import annotations

from abc import abstractmethod
from operator import is_

from torch import Tensor

from torchrecon.mri.noise import distance_from_centre, noise_level
from torchrecon.operators import LinearOperator, SampledFourier
from torchrecon.solvers import FourierStep, LinearStep, Problem
from torchrecon.solvers.fourier_step import as_convolution
from torchrecon.solvers.recycling_step import RecyclingStep


class Encoding(LinearOperator):
    """Images `[slice, set, H, W]` to k-space `[slice, coil, ...]`, with a norm of about 1.

    There is one image for each set of coil maps, so nearly always one. `mask` has k-space's
    shape with one coil, and is true where it was measured.
    """

    mask: Tensor

    @abstractmethod
    def zero_filled(self, kspace: Tensor) -> Tensor:
        """The plain linear reconstruction, at the image's true brightness."""

    @abstractmethod
    def linear_step(self, problem: Problem, like: Tensor) -> LinearStep:
        """The quickest way to solve ADMM's linear system for this encoding."""

    @abstractmethod
    def noise(self, kspace: Tensor) -> float:
        """The standard deviation of the real and of the imaginary part of a sample."""

    @abstractmethod
    def radius(self) -> Tensor:
        """Each sample's distance from the centre in cycles per pixel. It broadcasts to `mask`."""

    @abstractmethod
    def restricted(self, mask: Tensor) -> Encoding:
        """The same encoding, with only these of its samples."""


class SingleCoil(Encoding):
    """One coil, on a grid."""

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", mask)
        self.sampling = SampledFourier(mask.float())

    def forward(self, image: Tensor) -> Tensor:
        return self.sampling(image)

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.sampling.adjoint(kspace)

    def normal(self, image: Tensor) -> Tensor:
        return self.sampling.normal(image)

    def zero_filled(self, kspace: Tensor) -> Tensor:
        return self.adjoint(kspace)

    def linear_step(self, problem: Problem, like: Tensor) -> LinearStep:
        # The step knows the sampling's eigenvalues, and need not probe for them.
        operator = self.sampling if problem.operator is self else problem.operator
        terms = [as_convolution(term, like) for term in problem.terms]
        step = FourierStep(Problem(operator, problem.data, terms), like)
        return step if all(map(is_, terms, problem.terms)) else RecyclingStep(problem, step)

    def noise(self, kspace: Tensor) -> float:
        return noise_level(kspace, self.mask)

    def radius(self) -> Tensor:
        return distance_from_centre(self.mask)

    def restricted(self, mask: Tensor) -> Encoding:
        return SingleCoil(mask)
