"""From a scan to the prepared slices that methods take."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.errors import InputError
from torchrecon.mri.coils.mixing import mixed
from torchrecon.mri.coils.receiver import Receiver
from torchrecon.mri.encoding import Encoding, SingleCoil
from torchrecon.mri.noise import distance_from_centre
from torchrecon.mri.prepared import Prepared
from torchrecon.mri.sampling import OffGrid, OnGrid, Sampling
from torchrecon.mri.scan import Scan
from torchrecon.mri.tensors import centred, quantile

# Scale and noise belong to the whole volume, and this many slices are enough to find them.
SURVEYED_SLICES = 4
# Bright tissue. The maximum would follow a single vessel or artefact.
BRIGHT = 0.99


class Preparation:
    """Surveys a scan for its scale and noise, then hands out its slices, a few at a time.

    Attributes:
        shape: The `(H, W)` that methods work on. The output is cut from its middle.
        complete: Whether all of k-space was measured.
        scale: The brightness of tissue in each volume, in the scan's units.
        noise: The noise in each volume, as a share of that.
        warnings: What the survey found odd.
    """

    def __init__(self, scan: Scan, device: torch.device) -> None:
        self.scan, self.device = scan, device
        self.warnings: list[str] = []
        self.depth = scan.grid.shape[0]
        self.strength, whole = self._read_through()
        self.sampling: Sampling = (
            OnGrid(scan, device, whole)
            if scan.trajectory is None
            else OffGrid(scan, device, scan.trajectory)
        )
        self.shape = self.sampling.shape
        self.complete = scan.trajectory is None and len(whole) == 2
        self.receiver = None
        if scan.shape[1] > 1 or scan.trajectory is not None or scan.maps is not None:
            strongest = int(self.strength.argmax()) // self.depth
            surveyed = self.typical_slices(SURVEYED_SLICES, strongest)
            self.receiver = Receiver(self.sampling, surveyed)
            self.warnings += self.receiver.warnings
        surveys = [self._survey(volume) for volume in range(scan.volumes)]
        self.scale, self.noise = zip(*surveys, strict=True)

    def __call__(self, slices: Sequence[int]) -> Prepared:
        """These slices, which lie in one volume. Their `noise` is lowered for what coils add."""
        volume = slices[0] // self.depth
        noise = self.noise[volume] / (self.receiver.gain if self.receiver else 1)
        return Prepared(*self._encode(slices, self.scale[volume]), noise)

    def restore(self, image: Tensor, slices: Sequence[int]) -> Tensor:
        """A method's `[slice, set, H, W]` as `[slice, H, W]`, in the output's size and units."""
        image = image[:, 0] if self.receiver is None else self.receiver.combine(image, slices)
        return (centred(image, self.scan.size) * self.scale[slices[0] // self.depth]).cpu()

    def typical_slices(self, count: int, volume: int = 0) -> list[int]:
        """Up to `count` slices, evenly spread over those that hold much of the object."""
        first = volume * self.depth
        strength = self.strength[first : first + self.depth]
        full = np.flatnonzero(strength >= strength.max() / 2)
        return [
            first + int(part[len(part) // 2]) for part in np.array_split(full, count) if len(part)
        ]

    def _encode(self, slices: Sequence[int], unit: float) -> tuple[Encoding, Tensor]:
        kspace, mask = self.sampling.read(slices)
        if self.receiver is None:
            kspace = kspace / unit
        else:
            kspace = mixed(self.receiver.mixing(slices) / unit, kspace)
            if not self.receiver.coil_by_coil:
                return self.sampling.encoding(mask, self.receiver.maps(slices)), kspace
        return SingleCoil(mask.expand_as(kspace[:, :1])), kspace

    def _read_through(self) -> tuple[np.ndarray, list[int]]:
        """Each slice's norm, and the axes along which every measured line is whole.

        Reading all slices now also finds a damaged file before the long work.
        """
        strength, whole = np.zeros(len(self.scan)), [-2, -1]
        for index in range(len(self.scan)):
            kspace, mask = self.scan.read([index])
            strength[index] = torch.view_as_real(kspace).double().norm()
            whole = [dim for dim in whole if torch.equal(mask.all(dim), mask.any(dim))]
        if not strength.any():
            raise InputError(f"{self.scan.name} is all zero where it was measured.")
        return strength, whole

    def _survey(self, volume: int) -> tuple[float, float]:
        slices = self.typical_slices(SURVEYED_SLICES, volume)
        if not (unit := float(self.strength[slices].max())):
            return 1.0, 0.0
        # In this unit squares stay within float32, whatever the scanner's own.
        encoding, kspace = self._encode(slices, unit)
        if volume == 0 and self.scan.trajectory is None and _off_centre(kspace):
            self.warnings.append(
                f"{self.scan.name} has its energy at the edges, so its k-space may not be centred. "
                "Apply fftshift to it, and to its mask."
            )
        image = power(encoding.zero_filled(kspace)).sum(1).sqrt()
        bright = max(quantile(image, BRIGHT), float(image.max()) / 10)
        noise = encoding.noise(kspace)
        if self.receiver is not None and self.receiver.noise is not None:
            noise = min(noise, self.sampling.noise_gain * self.receiver.noise / unit)
        return unit * bright, noise / bright


def _off_centre(kspace: Tensor) -> bool:
    energy = power(kspace).sum((0, 1))
    return bool(energy[distance_from_centre(kspace) > 0.4].sum() > 0.8 * energy.sum())
