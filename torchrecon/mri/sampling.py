"""Where a scan's samples lie, on the grid or off it, and what follows from that."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.mri.coils.sense import GridSense, SpokeSense
from torchrecon.mri.encoding import Encoding
from torchrecon.mri.scan import Scan, read_slices
from torchrecon.mri.tensors import centred
from torchrecon.operators import NUFFT, Fourier, sample_areas
from torchrecon.solvers import Stop, cg

# The side of the square of k-space that coil maps are found from.
CENTRE = 24
NEAR = 0.55
MARGIN = 4
GRIDDING_STEPS = 12


class Sampling(ABC):
    """Reads a scan for the grid `shape` that methods work on."""

    shape: tuple[int, int]

    def __init__(self, scan: Scan, device: torch.device) -> None:
        self.scan, self.device = scan, device

    @abstractmethod
    def read(self, slices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """K-space and its mask, as `encoding` expects them."""

    @abstractmethod
    def encoding(self, mask: Tensor, maps: Tensor) -> Encoding:
        """The map from images to that k-space."""

    @abstractmethod
    def centre(self, index: int) -> tuple[Tensor, Tensor]:
        """The middle of a slice's k-space on the grid, `[coil, h, w]`, and where it is known."""

    def _reference(self, index: int) -> tuple[Tensor, Tensor]:
        """The reference lines, or without any the slice itself, and their mask."""
        if self.scan.calibration is not None:
            lines = read_slices(self.scan.calibration, [index], self.scan.name)
            if lines.any():
                return lines.to(self.device), (lines != 0).any(1, keepdim=True).to(self.device)
        kspace, mask = self.scan.read([index])
        return kspace.to(self.device), mask.to(self.device)


class OnGrid(Sampling):
    """Along the `whole` axes, which are fully sampled, oversampling is cut off at once."""

    def __init__(self, scan: Scan, device: torch.device, whole: Sequence[int]) -> None:
        super().__init__(scan, device)
        self.whole = whole
        height, width = (scan.size[d] if d in whole else scan.shape[d] for d in (-2, -1))
        self.shape = (height, width)

    def read(self, slices: Sequence[int]) -> tuple[Tensor, Tensor]:
        kspace, mask = self.scan.read(slices)
        for dim in self.whole:
            mask = mask.narrow(dim, 0, 1)
        return self._cut(kspace.to(self.device)), mask.to(self.device)

    def encoding(self, mask: Tensor, maps: Tensor) -> Encoding:
        return GridSense(mask, maps)

    def centre(self, index: int) -> tuple[Tensor, Tensor]:
        kspace, mask = self._reference(index)
        sides = (min(CENTRE, self.shape[0]), min(CENTRE, self.shape[1]))
        h, w = (
            (torch.arange(side, device=self.device) - side // 2) * old // new + old // 2
            for side, old, new in zip(sides, mask.shape[-2:], self.shape, strict=True)
        )
        return centred(self._cut(kspace), sides)[0], mask[0, 0][h][:, w]

    def _cut(self, kspace: Tensor) -> Tensor:
        dims = [dim for dim in self.whole if self.shape[dim] < kspace.shape[dim]]
        if not dims:
            return kspace
        return Fourier(dims)(centred(Fourier(dims).adjoint(kspace), self.shape))


class OffGrid(Sampling):
    """Samples are weighted by the root of their area. Those finer than the image are left out."""

    def __init__(self, scan: Scan, device: torch.device, trajectory: Tensor) -> None:
        super().__init__(scan, device)
        self.shape, self.trajectory = scan.size, trajectory.to(device)
        self.inside = _within(self.trajectory, self.shape)
        self.weights = self.inside.float()
        inner = self.trajectory[self.inside][None]
        self.weights[self.inside] = sample_areas(inner, self.shape)[0].sqrt()

    def read(self, slices: Sequence[int]) -> tuple[Tensor, Tensor]:
        kspace, mask = self.scan.read(slices)
        return self.weights * kspace.to(self.device), self.inside & mask.to(self.device)

    def encoding(self, mask: Tensor, maps: Tensor) -> Encoding:
        return SpokeSense(mask, maps, self.trajectory, self.weights)

    def centre(self, index: int) -> tuple[Tensor, Tensor]:
        """A small image is fitted to the central samples. It is known close to any of them."""
        kspace, mask = self._reference(index)
        side = CENTRE + 2 * MARGIN
        used = mask[0, 0] & self.inside & _within(self.trajectory, (side - 2, side - 2))
        points, weights = self.trajectory[used][None], self.weights[used]
        samples = kspace[0][:, None, used]
        if not samples.any():
            nothing = kspace.new_zeros(len(samples), CENTRE, CENTRE)
            return nothing, nothing[0] != 0
        samples = weights * samples / samples.abs().max()
        small = NUFFT(points, (side, side), weights)
        # As one problem, so that every coil goes through the same filter.
        fit = cg(small.normal, small.adjoint(samples)[None], stop=Stop(GRIDDING_STEPS, 0))
        steps = torch.arange(CENTRE, device=self.device).float() - CENTRE // 2
        gap = torch.cdist(torch.cartesian_prod(steps, steps), points[0]).amin(1)
        return centred(Fourier()(fit.x[0]), (CENTRE, CENTRE)), gap.reshape(CENTRE, -1) < NEAR


def _within(trajectory: Tensor, shape: tuple[int, int]) -> Tensor:
    return (trajectory.abs() <= trajectory.new_tensor(shape) / 2 + 0.5).all(-1)
