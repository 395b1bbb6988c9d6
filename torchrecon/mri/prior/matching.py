"""Giving a prior the brightness and phase of the new scan."""

from torch import Tensor

from torchrecon.batchwise import power, tiny
from torchrecon.mri.smoothing import smooth

# In pixels. Coil shading is this smooth, while a lesion is far smaller and so stays a change.
GAIN_SIGMA = 16.0
PHASE_SIGMA = 3.0


def match_gain(prior: Tensor, image: Tensor) -> Tensor:
    """The magnitude `prior` times the smooth field that brings it nearest to `|image|`."""
    energy = smooth(prior.square(), GAIN_SIGMA)
    floor = 1e-4 * energy.amax((-2, -1), keepdim=True) + tiny(energy)
    overlap = smooth(prior * power(image).sqrt(), GAIN_SIGMA)
    return prior * overlap.clamp_min(0) / energy.clamp_min(floor)


def smooth_phase(image: Tensor) -> Tensor:
    """The phase of an image without its detail, as complex numbers of length 1."""
    blurred = smooth(image, PHASE_SIGMA)
    return blurred * power(blurred).clamp_min(tiny(blurred)).rsqrt()
