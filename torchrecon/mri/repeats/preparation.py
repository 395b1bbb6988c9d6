"""Prepared slices of pooled repeats."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from torchrecon.mri.coils.mixing import mixed
from torchrecon.mri.noise import OUTER_SHARE, distance_from_centre
from torchrecon.mri.preparation import Preparation
from torchrecon.mri.prepared import Prepared
from torchrecon.mri.repeats.pool import Pool
from torchrecon.mri.repeats.screening import reading
from torchrecon.mri.repeats.weighted import Weighted
from torchrecon.mri.scan import OnDisk


class PooledPreparation(Preparation):
    """Prepares the mean like any scan, and lets a sample count by how often it was measured."""

    def __init__(self, pool: Pool, device: torch.device) -> None:
        super().__init__(pool.scan, device)
        self.pool = pool
        # The noise was estimated from the outer samples of these slices.
        self.usual = median(self._outer_count(index) for index in self.typical_slices(self.depth))

    def __call__(self, slices: Sequence[int]) -> Prepared:
        scan = super().__call__(slices)
        weights = torch.stack([self._weights(index, scan.kspace) for index in slices])[:, None]
        if (weights - 1).abs().max() < 1e-3:
            return scan
        encoding = Weighted(scan.encoding, weights)
        return replace(scan, encoding=encoding, kspace=weights * scan.kspace)

    def with_repeats(self, scan: Prepared, index: int) -> Prepared:
        """One prepared slice, with the repeats that it is the mean of."""
        repeats, mask = self.pool.completed(index), self.scan.read([index])[1][0, 0]
        source = OnDisk((len(repeats), *self.scan.shape[1:]), lambda j: repeats[j])
        each = self.scan.replace(
            kspace=source, mask=mask if mask.any() else None, maps=None, calibration=None, volumes=1
        )
        kspace = reading(self.sampling, each).read(range(len(repeats)))[0]
        kspace = kspace / self.scale[index // self.depth]
        if self.receiver is not None:
            kspace = mixed(self.receiver.mixing([index]), kspace)
        weights = scan.encoding.weights if isinstance(scan.encoding, Weighted) else 1.0
        return replace(scan, repeats=weights * kspace)

    def _weights(self, index: int, like: Tensor) -> Tensor:
        """Within a slice, one over each sample's noise.

        Between slices, the root of that: λ then grows with a slice's noise, as it does for a scan.
        """
        counts = self.pool.slices[index].counts.to(like.device).float()
        outer = self._outer_count(index)
        counts = counts.where(counts > 0, outer)
        for dim in (-2, -1):
            if counts.shape[dim] != like.shape[dim]:  # Oversampling was cut off.
                counts = counts.mean(dim, keepdim=True)
        return (counts / outer).sqrt() * (outer / self.usual) ** 0.25

    def _outer_count(self, index: int) -> float:
        """How many repeats the noise of a slice's outer samples amounts to."""
        counts, path = self.pool.slices[index].counts, self.scan.trajectory
        radius = distance_from_centre(counts) if path is None else path.cpu().norm(dim=-1)
        counts, radius = counts[counts > 0], radius[counts > 0]
        if not len(counts):
            return 1.0
        outer = radius.topk(1 + int(OUTER_SHARE * len(counts)), sorted=False).indices
        return 1 / float((1 / counts[outer]).mean())
