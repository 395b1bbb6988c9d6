"""The samples of one slice's repeats, side by side."""

import math
from collections.abc import Sequence
from statistics import fmean, median_low

import torch
from torch import Tensor

from torchrecon.batchwise import norm, per_problem, power, total
from torchrecon.mri.noise import outer_noise
from torchrecon.mri.repeats.inspection import Difference
from torchrecon.mri.sampling import OffGrid
from torchrecon.mri.tensors import centred
from torchrecon.operators import NUFFT, ForwardDifference, Fourier

# Differences are looked at under a Gaussian of this many pixels, the radius of a small lesion.
# That leaves nothing outside the central half of k-space.
BLUR = 2.0
# Faults add edges or ghosts to the image, or a peak to k-space. Sound repeats exceed the least of
# each by less than these shares.
ROUGHER, HAZIER, SPIKIER = 0.02, 0.005, 1.0


class Samples:
    """From k-space `[J, coil, H, W]`, its masks, and each sample's distance from the centre.

    Attributes:
        values: `[J, coil, n]`, what any repeat measured, in a unit whose squares fit float32.
        measured: `[J, 1, n]`.
    """

    def __init__(
        self, kspace: Tensor, mask: Tensor, radius: Tensor, spokes: OffGrid | None
    ) -> None:
        self.shape, self.spokes = radius.shape, spokes
        self.at = mask.any(0).flatten().nonzero()[:, 0]
        values = kspace.flatten(2)[..., self.at]
        self.values = values / torch.view_as_real(values).abs().max()
        self.measured, self.radius = mask.flatten(2)[..., self.at], radius.flatten()[self.at]
        self.taper = torch.exp(-2 * (math.pi * BLUR * self.radius) ** 2)

    def noise(self) -> float:
        """A value's root mean square in a typical repeat, if its outer samples are all noise."""
        variances = (
            fmean(outer_noise(coil[own], self.radius[own]) ** 2 for coil in coils)
            for coils, own in zip(self.values, (self.values != 0).any(1), strict=True)
            if own.any()
        )
        return math.sqrt(2 * median_low(variances))

    def blur(self, values: Tensor) -> Tensor:
        """The power of the blurred image of `[coil, n]`."""
        kspace = values.new_zeros(len(values), self.shape.numel())
        kspace = kspace.index_copy(1, self.at, self.taper * values).unflatten(1, self.shape)
        if (spokes := self.spokes) is not None:
            transform = NUFFT(spokes.trajectory, spokes.shape, spokes.weights.square())
            return power(transform.adjoint(kspace)).sum(0)
        half = ((self.shape[0] + 1) // 2, (self.shape[1] + 1) // 2)
        return power(Fourier().adjoint(centred(kspace, half))).sum(0)

    def ranked(self, repeats: Sequence[int]) -> list[int]:
        """The soundest-looking first, for when there is no majority. Equals keep their order."""
        values = self.values[list(repeats)]
        images = torch.stack([self.blur(each).sqrt() for each in values])
        images = images / per_problem(norm(images), images)
        signs = (
            (total(ForwardDifference()(images).abs()), ROUGHER),
            (total(images), HAZIER),
            ((power(values).sum(1).sqrt() * self.radius).amax(1), SPIKIER),
        )
        # A repeat that is all zero has no image to judge, and comes last.
        least = (sign.where(sign > 0, torch.inf).min() for sign, _ in signs)
        doubts = [(sign / low - 1) / usual for (sign, usual), low in zip(signs, least, strict=True)]
        doubt = torch.stack(doubts).amax(0).nan_to_num(torch.inf)
        return [repeats[i] for i in doubt.clamp_min(1).argsort(stable=True).tolist()]

    def differences(
        self, repeats: Sequence[int], kept: list[int], phases: Tensor
    ) -> dict[int, Difference]:
        """Each of `repeats` beside the mean of the `kept` ones other than itself."""
        aligned = self.values * phases.to(self.values.device)[:, None, None]
        summed, count = aligned[kept].sum(0), self.measured[kept].sum(0)
        found = {}
        for j in repeats:
            own, measured, counted = aligned[j], self.measured[j], int(j in kept)
            rest = count - counted * measured.int()
            others = (summed - counted * own) / rest.clamp_min(1)
            found[j] = Difference(own, others, (measured & (rest > 0))[0], self.blur)
        return found
