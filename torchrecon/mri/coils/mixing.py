"""Virtual coils: fewer than the real ones, and with white noise."""

import torch
from torch import Tensor

# A dead or duplicated channel has no noise of its own, and must not be amplified without bound.
QUIETEST = 1e-3
# A covariance from fewer samples for each coil would add more error than it removes.
SAMPLES_PER_COIL = 4
# Virtual coils keep this share of the energy in the centre of k-space. Weak ones still help to
# unfold, so at least FEWEST are kept. Beyond MOST, a slice has no more that differ.
KEPT_ENERGY = 0.995
FEWEST, MOST = 6, 16


def whitening(samples: Tensor) -> tuple[Tensor, float] | None:
    """The matrix that makes this noise `[coil, n]` white, and the σ of each part after it.

    It keeps the mean noise power. `None` if the samples are too few, or all zero.
    """
    coils, count = samples.shape
    if count < SAMPLES_PER_COIL * coils or not samples.any():
        return None
    precise = samples.to(torch.complex128)
    values, vectors = torch.linalg.eigh(precise @ precise.mH / count)
    mean = values.mean()
    gains = (values / mean).clamp_min(QUIETEST).rsqrt()
    return (vectors * gains @ vectors.mH).to(samples.dtype), float(mean / 2) ** 0.5


def principal_coils(kspace: Tensor) -> tuple[Tensor, Tensor]:
    """The energies and the rows of the principal components of `[coil, ...]`, strongest first."""
    samples = kspace.flatten(1)
    values, vectors = torch.linalg.eigh(samples @ samples.mH)
    return values.flip(0), vectors.flip(1).mH.resolve_conj()


def coils_needed(kspace: Tensor) -> int:
    """How many virtual coils hold the signal of `[coil, ...]`."""
    energy = principal_coils(kspace)[0].cumsum(0)
    count = 1 + int((energy < KEPT_ENERGY * energy[-1]).sum())
    return min(len(kspace), MOST, max(FEWEST, count))


def mixed(matrix: Tensor, coils: Tensor) -> Tensor:
    """`[..., new, old]` applied to `[..., old, H, W]`."""
    return (matrix @ coils.flatten(-2)).unflatten(-1, coils.shape[-2:])
