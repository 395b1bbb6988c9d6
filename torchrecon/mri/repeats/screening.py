"""Finding the repeats of a slice that agree."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.mri.noise import distance_from_centre
from torchrecon.mri.repeats.distances import GRIDDED_FLOOR, Pairs
from torchrecon.mri.repeats.samples import Samples
from torchrecon.mri.sampling import OffGrid, Sampling
from torchrecon.mri.scan import Scan
from torchrecon.sparse.joint.agreement import agreeing

# Repeats with this share of the worst fault may be its source: of two, each shows all of it.
AS_FAULTY = 0.7


@dataclass(frozen=True)
class Screened:
    """One slice's repeats.

    Attributes:
        dropped: The reason for each repeat that was dropped.
        distances: `[J, J]`: 1 is noise alone, and NaN means that a pair shares no samples.
        phases: `[J]`, the unit factors that bring the repeats to one global phase.
        counts: `[H, W]`, how many of the kept repeats measured each sample.
    """

    dropped: Mapping[int, str]
    distances: Tensor
    phases: Tensor
    counts: Tensor

    @property
    def kept(self) -> list[int]:
        return [j for j in range(len(self.phases)) if j not in self.dropped]


class Screen:
    """Compares repeats in k-space, where a sound pair differs by noise alone, whatever the masks.

    No image is needed for that, so repeats that are too sparse to give one are judged fairly.
    """

    def __init__(self, repeats: Sequence[Scan], device: torch.device) -> None:
        self.repeats, self.device, first = repeats, device, repeats[0]
        self.spokes = None
        if first.trajectory is None:
            self.radius = distance_from_centre(torch.empty(first.shape[2:], device=device))
        else:
            self.spokes = OffGrid(first, device, first.trajectory)
            points = self.spokes.trajectory
            self.radius = (points / points.new_tensor(self.spokes.shape)).norm(dim=-1)

    def __call__(self, index: int) -> Screened:
        parts = zip(*(repeat.read([index]) for repeat in self.repeats), strict=True)
        kspace, mask = (torch.cat(part).to(self.device) for part in parts)
        if not torch.view_as_real(kspace).any():
            ones = torch.ones(len(mask))
            return Screened({}, ones.diag() * torch.nan, ones + 0j, _counts(mask))
        samples = Samples(kspace, mask, self.radius, self.spokes)
        pairs = Pairs.of(samples.values, samples.measured)
        distances = pairs.distances(samples.noise())
        if self.spokes is not None and not pairs.comparable.all():
            pairs = self._gridded_pairs(self.spokes, index)
            distances = pairs.distances(math.inf, GRIDDED_FLOOR)

        everyone, conflicts = range(len(mask)), pairs.conflicts(distances)
        kept = agreeing(conflicts, samples.ranked(everyone) if conflicts.any() else everyone)
        phases = pairs.phases(kept)
        # A fault also shows, fainter, in the others' differences. So only the worst goes at once.
        while len(kept) > 1:
            faults = {j: d.fault() for j, d in samples.differences(kept, kept, phases).items()}
            if (worst := max(faults.values())) <= 1:
                break
            suspects = [j for j in kept if faults[j] > max(1, AS_FAULTY * worst)]
            kept.remove(samples.ranked(suspects)[-1])
        gone = samples.differences([j for j in everyone if j not in kept], kept, phases)
        reasons = {j: difference.reason() for j, difference in gone.items()}
        return Screened(reasons, distances.float(), pairs.phases(kept), _counts(mask[kept]))

    def _gridded_pairs(self, spokes: Sampling, index: int) -> Pairs:
        """Different spokes share no sample, but all of them cover the centre of the grid."""
        centres = [reading(spokes, repeat).centre(index) for repeat in self.repeats]
        known = torch.stack([centre.known.flatten() for centre in centres])[:, None]
        kspace = torch.stack([centre.kspace.flatten(1) for centre in centres]) * known
        return Pairs.of(kspace / kspace.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30), known)


def _counts(mask: Tensor) -> Tensor:
    return mask.sum((0, 1)).short().cpu()


def reading(sampling: Sampling, scan: Scan) -> Sampling:
    """The same sampling, of another scan with the same layout."""
    other = copy(sampling)
    other.scan = scan
    return other
