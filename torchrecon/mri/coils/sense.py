"""The encoding of several coils, or of samples off the grid (Pruessmann et al. 1999, 2001)."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor, fft

from torchrecon.batchwise import power, tiny
from torchrecon.mri.encoding import Encoding
from torchrecon.mri.noise import distance_from_centre, noise_level, spoke_noise
from torchrecon.operators import NUFFT, LinearOperator, SampledFourier, Sensitivities
from torchrecon.solvers import FourierStep, LinearStep, Problem
from torchrecon.solvers.fourier_step import as_convolution
from torchrecon.solvers.recycling_step import RecyclingStep

# Coil images with more values than this leave a CPU's cache, and are quicker one by one.
CACHED_VALUES = 400_000


class Sense(Encoding):
    """`sampling` of what each coil sees. `maps` is `[slice, set, coil, H, W]`, of length 1."""

    conjugate: Tensor
    nearest: SampledFourier | None

    def __init__(self, sampling: LinearOperator, mask: Tensor, maps: Tensor) -> None:
        super().__init__()
        self.sampling, self.coils = sampling, Sensitivities(maps)
        self.register_buffer("mask", mask)
        self.register_buffer("conjugate", maps.conj().resolve_conj(), persistent=False)
        self.nearest = None

    def forward(self, image: Tensor) -> Tensor:
        return self.sampling(self.coils(image))

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.coils.adjoint(self.sampling.adjoint(kspace))

    def normal(self, image: Tensor) -> Tensor:
        coils = self.conjugate.shape[2]
        group = 1 if image.is_cpu and coils * image[:, 0].numel() > CACHED_VALUES else coils
        total = torch.zeros_like(image, dtype=torch.result_type(image, self.conjugate))
        groups = (each.split(group, 2) for each in (self.coils.maps, self.conjugate))
        for maps, conjugates in zip(*groups, strict=True):
            seen = maps * image.unsqueeze(2)
            seen = self.sampling.normal(seen[:, 0] if seen.shape[1] == 1 else seen.sum(1))
            for conjugate, coil in zip(conjugates.unbind(2), seen.split(1, 1), strict=True):
                total.addcmul_(conjugate, coil)
        return total

    def zero_filled(self, kspace: Tensor) -> Tensor:
        """The root sum of squares, with the phase and the sets that the maps give it."""
        coils = self.sampling.adjoint(kspace)
        image = self.coils.adjoint(coils)
        wanted, shown = (power(x).sum(1, keepdim=True) for x in (coils, self.coils(image)))
        return image * wanted.sqrt() * shown.clamp_min(tiny(shown)).rsqrt()

    def linear_step(self, problem: Problem, like: Tensor) -> LinearStep:
        """CG, preconditioned by the convolution nearest to the system (Koolstra et al. 2019)."""
        if self.nearest is None:
            self.nearest = SampledFourier(fft.fftshift(self._nearest_symbol(), (-2, -1)).sqrt())
        terms = [as_convolution(term, like) for term in problem.terms]
        return RecyclingStep(problem, FourierStep(Problem(self.nearest, problem.data, terms), like))

    def _nearest_symbol(self) -> Tensor:
        """The gram's diagonal in k-space: the sampling's, blurred by the spectra of the maps."""
        spectra = power(fft.fft2(self.coils.maps[:, :1], norm="forward")).sum(2)
        overlap = fft.ifft2(spectra, norm="forward")
        return fft.fft2(overlap * self.periodic_spread()).real.clamp_min(0)

    @abstractmethod
    def periodic_spread(self) -> Tensor:
        """The kernel of the periodic convolution nearest to the gram of the sampling alone."""


class GridSense(Sense):
    """Coils on a grid. `mask` may have length 1 along an axis that is fully sampled."""

    def __init__(self, mask: Tensor, maps: Tensor) -> None:
        whole = mask.expand(-1, -1, *maps.shape[-2:])
        super().__init__(SampledFourier(mask.float()), whole, maps)

    def periodic_spread(self) -> Tensor:
        return fft.ifft2(fft.ifftshift(self.mask.float(), (-2, -1)))

    def noise(self, kspace: Tensor) -> float:
        return noise_level(kspace, self.mask)

    def radius(self) -> Tensor:
        return distance_from_centre(self.mask)

    def restricted(self, mask: Tensor) -> Encoding:
        return GridSense(mask, self.coils.maps)


class SpokeSense(Sense):
    """Coils off the grid. Its k-space is the measured one times `weights`, `[spokes, samples]`.

    With the root of each sample's area as its weight, the crowded centre counts as it would on
    a grid. So the norm is about 1, and λ means what it means there.
    """

    sampling: NUFFT
    weights: Tensor

    def __init__(self, mask: Tensor, maps: Tensor, trajectory: Tensor, weights: Tensor) -> None:
        shape = (maps.shape[-2], maps.shape[-1])
        super().__init__(NUFFT(trajectory, shape, mask * weights), mask, maps)
        self.register_buffer("weights", weights)

    def periodic_spread(self) -> Tensor:
        return self.sampling.periodic_spread()

    def noise(self, kspace: Tensor) -> float:
        return spoke_noise(kspace, self.mask, self.weights, self.radius())

    def radius(self) -> Tensor:
        (h, w), (height, width) = self.sampling.trajectory.unbind(-1), self.sampling.shape
        return torch.hypot(h / height, w / width)

    def restricted(self, mask: Tensor) -> Encoding:
        return SpokeSense(mask, self.coils.maps, self.sampling.trajectory, self.weights)
