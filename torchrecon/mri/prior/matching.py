"""Giving a placed prior the brightness, phase and exact position of the new scan."""

import torch
from torch import Tensor

from torchrecon.batchwise import power, tiny
from torchrecon.mri.prepared import Prepared
from torchrecon.mri.smoothing import smooth

# As a share of the field of view. Coil shading is this smooth, while a lesion is far smaller and
# so stays a change.
GAIN_SIGMA = 0.1
# In pixels: about what even a few lines resolve.
PHASE_SIGMA = 3.0
# The degree of the warp's polynomials. Three gains 0.05 dB on two, and more gain nothing.
WARP_DEGREE = 3
# A least-squares fit blurs the prior to hide its noise, and the methods shrink it again. Half of
# that blur does better than all or none.
BLUR_KEPT = 0.5
# The object begins at this share of bright tissue.
OBJECT_FROM = 0.1
# Samples count by their distance from the centre of k-space, within these bounds in cycles per
# pixel. That about evens out what differs between two scans.
WHITENING = (0.01, 0.2)


def match_gain(prior: Tensor, image: Tensor) -> Tensor:
    """The smooth field that brings the magnitude `prior` nearest to `|image|`."""
    sigma = GAIN_SIGMA * max(prior.shape[-2:])
    energy = smooth(prior.square(), sigma)
    floor = 1e-4 * energy.amax((-2, -1), keepdim=True) + tiny(energy)
    overlap = smooth(prior * power(image).sqrt(), sigma)
    return overlap.clamp_min(0) / energy.clamp_min(floor)


def smooth_phase(image: Tensor) -> Tensor:
    """The phase of an image without its detail, as complex numbers of length 1."""
    blurred = smooth(image, PHASE_SIGMA)
    return blurred * power(blurred).clamp_min(tiny(blurred)).rsqrt()


def likeness(prior: Tensor, image: Tensor) -> float:
    """How well middling detail correlates inside the object: near 1 for the same contrast."""
    magnitude = power(image).sqrt()
    inside = (smooth(magnitude, 2) > OBJECT_FROM) & (prior > 0)
    a, b = ((smooth(x, 1.5) - smooth(x, 5))[inside] for x in (prior, magnitude))
    return float(a @ b / (a.norm() * b.norm()).clamp_min(tiny(a)))


def settle(scan: Prepared, stack: Tensor, phase: Tensor) -> Tensor:
    """The prior after the smooth warp, well under a voxel, that best explains the k-space.

    Heads move between slices, and scanners distort, so no rigid pose fits every slice. Each
    slice gets a polynomial displacement along all three axes, applied to first order. It is
    fitted to the samples themselves, which unlike a first pass have no bias, and it is far too
    smooth to imitate a lesion. `stack` is each slice between its neighbours, `[3, slice, ...]`.
    """
    below, prior, above = stack
    down, up, right, left = (prior.roll(by, dim) for dim in (-2, -1) for by in (-1, 1))
    h, w = (torch.linspace(-1, 1, side, device=prior.device) for side in prior.shape[-2:])
    degrees = range(WARP_DEGREE + 1)
    monomials = [h[:, None] ** i * w**j for i in degrees for j in degrees if i + j <= WARP_DEGREE]
    slopes = (down - up, right - left, above - below)
    warps = [slope * monomial for slope in slopes for monomial in monomials]
    warps.append(above + below - 2 * prior)  # Slices of another thickness.
    # These take up a difference in gain and in sharpness, which would bias the warp.
    basis = [*warps, prior, down + up + right + left - 4 * prior]

    mask = scan.encoding.mask
    seen = mask.flatten(-2).flatten(end_dim=-2).any(0).nonzero()[:, 0]
    weight = (scan.encoding.radius().clamp(*WHITENING) * mask).flatten(-2)[..., seen]

    def samples(kspace: Tensor) -> Tensor:
        return torch.view_as_real(weight * kspace.flatten(-2)[..., seen]).flatten(1)

    columns = torch.stack([samples(scan.encoding(phase * each)) for each in basis], 1)
    misfit = samples(scan.kspace) - columns[:, len(warps)]
    gram = (columns @ columns.mT).double()
    ridge = torch.diag_embed(1e-3 * gram.diagonal(dim1=1, dim2=2) + 1e-12)
    amounts = torch.linalg.solve(gram + ridge, (columns @ misfit[..., None]).double()).float()
    for warp, amount in zip(warps, amounts.unbind(1), strict=False):
        prior = prior + amount[..., None, None] * warp
    prior = prior + BLUR_KEPT * amounts[:, -1, :, None, None] * basis[-1]
    return prior.clamp_min(0)
