"""Where a scan's samples lie, on the grid or off it, and what follows from that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.batchwise import power, tiny
from torchrecon.errors import InputError
from torchrecon.mri.coils.espirit import Centre
from torchrecon.mri.coils.sense import GridSense, SpokeSense
from torchrecon.mri.encoding import Encoding
from torchrecon.mri.noise import outer_weight
from torchrecon.mri.scan import Scan, read_slices
from torchrecon.mri.tensors import centred
from torchrecon.operators import NUFFT, Fourier, sample_areas
from torchrecon.solvers import Stop, cg

# The side of the square of k-space that coil maps are found from.
CENTRE = 24
# Off the grid, a point of that square is known if a sample lies this near, in grid cells: the
# Nyquist limit of a half, and a little more, since objects do not fill the corners.
NEAR = 0.55
# The square is fitted with this border, which takes the errors of the fit's edge.
MARGIN = 4
# Weighted by area, the fit is well conditioned. More steps changed the image by 0.01 dB.
GRIDDING_STEPS = 8
# Samples closer than this, in grid cells, see beyond the field of view.
OVERSAMPLED_STEP = 0.75
# Pixels across the field of view in a glance at the object. Half as many as spokes hardly streak.
GLANCE = 12
# More of that picture's energy than this outside the grid is the object, and not its streaks.
OUTSIDE_SHARE = 0.03


class Sampling(ABC):
    """Reads a scan for the grid `shape` that methods work on.

    `noise_gain` is what that does to the noise of the outer samples.
    """

    shape: tuple[int, int]
    noise_gain = 1.0

    def __init__(self, scan: Scan, device: torch.device) -> None:
        self.scan, self.device = scan, device

    @abstractmethod
    def read(self, slices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """K-space and its mask, as `encoding` expects them."""

    @abstractmethod
    def encoding(self, mask: Tensor, maps: Tensor) -> Encoding:
        """The map from images to that k-space."""

    @abstractmethod
    def centre(self, index: int) -> Centre:
        """The middle of a slice's k-space, on the grid."""

    def covered(self, index: int) -> float:
        """The share of the grid's k-space that a slice's samples stand for."""
        return float(self.scan.read([index])[1].float().mean())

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

    def centre(self, index: int) -> Centre:
        kspace, mask = self._reference(index)
        sides = (min(CENTRE, self.shape[0]), min(CENTRE, self.shape[1]))
        h, w = (
            (torch.arange(side, device=self.device) - side // 2) * old // new + old // 2
            for side, old, new in zip(sides, mask.shape[-2:], self.shape, strict=True)
        )
        known = mask[0, 0][h][:, w]
        return Centre.of(centred(self._cut(kspace), sides)[0], known, kspace[0][:, mask[0, 0]])

    def _cut(self, kspace: Tensor) -> Tensor:
        dims = [dim for dim in self.whole if self.shape[dim] < kspace.shape[dim]]
        if not dims:
            return kspace
        return Fourier(dims)(centred(Fourier(dims).adjoint(kspace), self.shape))


class OffGrid(Sampling):
    """Samples are weighted by the root of their area. Those finer than the image are left out.

    The grid is widened if the object reaches beyond the field of view, where it would otherwise
    have no pixels to explain its signal.
    """

    def __init__(self, scan: Scan, device: torch.device, trajectory: Tensor) -> None:
        super().__init__(scan, device)
        factor = 1.0 if scan.maps is not None else _widening(scan, trajectory)
        self.shape = (round(factor * scan.size[0]), round(factor * scan.size[1]))
        stretch = trajectory.new_tensor(self.shape) / trajectory.new_tensor(scan.size)
        self.trajectory = (trajectory * stretch).to(device)
        # The transform is orthonormal, so a wider grid would brighten the image.
        self.dimming = float(stretch.prod()) ** -0.5
        self.inside = _within(self.trajectory, self.shape)
        if not self.inside.any():
            raise InputError(f"{scan.name} has no samples within an image of --size {self.shape}.")
        self.weights = self.inside.float()
        inner = self.trajectory[self.inside][None]
        self.weights[self.inside] = sample_areas(inner, self.shape)[0].sqrt()
        self.noise_gain = self.dimming * outer_weight(self.weights)

    def read(self, slices: Sequence[int]) -> tuple[Tensor, Tensor]:
        kspace, mask = self.scan.read(slices)
        return self.dimming * self.weights * kspace.to(self.device), self.inside & mask.to(
            self.device
        )

    def encoding(self, mask: Tensor, maps: Tensor) -> Encoding:
        return SpokeSense(mask, maps, self.trajectory, self.weights)

    def covered(self, index: int) -> float:
        areas = self.scan.read([index])[1].to(self.device) * self.weights.square()
        return float(areas.sum()) / (self.shape[0] * self.shape[1])

    def centre(self, index: int) -> Centre:
        """A small image is fitted to the central samples. It is known close to any of them."""
        kspace, mask = self._reference(index)
        side = CENTRE + 2 * MARGIN
        used = mask[0, 0] & self.inside & _within(self.trajectory, (side - 2, side - 2))
        points, weights = self.trajectory[used][None], self.weights[used]
        samples = kspace[0][:, None, used]
        if not samples.any():
            nothing = kspace.new_zeros(len(samples), CENTRE, CENTRE)
            return Centre(nothing, nothing[0] != 0, 0.0)
        unit = samples.abs().max()
        samples = weights * samples / unit
        small = NUFFT(points, (side, side), weights)
        # As one problem, so that every coil goes through the same filter.
        fit = cg(small.normal, small.adjoint(samples)[None], stop=Stop(GRIDDING_STEPS, 0))
        steps = torch.arange(CENTRE, device=self.device).float() - CENTRE // 2
        gap = torch.cdist(torch.cartesian_prod(steps, steps), points[0]).amin(1)
        square = unit * centred(Fourier()(fit.x[0]), (CENTRE, CENTRE))
        return Centre.of(square, gap.reshape(CENTRE, -1) < NEAR, kspace[0][:, mask[0, 0]])


def _widening(scan: Scan, trajectory: Tensor) -> float:
    """How much of twice the field of view the object needs, if the readout encodes that much."""
    radius = trajectory.norm(dim=-1)
    glance = min(GLANCE, 2 * max(2, len(trajectory) // 4))
    used = radius < glance / 2
    steps = trajectory.diff(dim=1).norm(dim=-1)
    if not used.any() or not steps.numel() or steps.median() > OVERSAMPLED_STEP:
        return 1.0
    points, side = 2 * trajectory[used][None], 2 * glance
    window = sample_areas(points, (side, side)) * torch.cos(math.pi * radius[used] / glance)
    samples = scan.read([len(scan) // 2])[0][0].to(used.device)[:, None, used]
    samples = samples / samples.abs().max().clamp_min(tiny(radius))
    energy = power(NUFFT(points, (side, side), window).adjoint(samples)).sum(0)
    for factor in (1.0, 1.5):
        blurred = round(factor * glance) + 1
        if centred(energy, (blurred, blurred)).sum() >= (1 - OUTSIDE_SHARE) * energy.sum():
            return factor
    return 2.0


def _within(trajectory: Tensor, shape: tuple[int, int]) -> Tensor:
    return (trajectory.abs() <= trajectory.new_tensor(shape) / 2 + 0.5).all(-1)
