"""K-space computed from an image."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.mri import patterns
from torchrecon.mri.geometry import moved
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.scan import Scan
from torchrecon.mri.tensors import Array
from torchrecon.operators import Fourier

PATTERNS = ("radial", "cartesian", "poisson")
DEFAULT_ACCEL = 4.0


def simulate(
    image: Image | Array,
    *,
    pattern: str | None = None,
    lines: int | None = None,
    accel: float | None = None,
    mask: Array | None = None,
    noise: float = 0.0,
    phase: bool = False,
    slices: slice | None = None,
    seed: int = 0,
) -> Scan:
    """Undersample an image's k-space, as a scanner would have measured it.

    Args:
        pattern: `radial` (the default), `cartesian` or `poisson`.
        lines, accel, mask: How much to measure. Give one; the default is fourfold acceleration.
        noise: The standard deviation of the real and of the imaginary part, as a share of the
            whole image's maximum.
        phase: Give the image a smooth random phase, as real ones have.
        slices: Keep only these. The affine follows.
    """
    image = as_image(image, "the image")
    if not 0 <= noise < math.inf:
        raise InputError(f"--noise is a share of the image's maximum, 0 or more, not {noise}.")
    if seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}.")
    kept = range(image.grid.shape[0])[slices or slice(None)]
    if not kept or kept.step != 1:
        raise InputError(
            f"--slices must pick neighbouring slices of the {image.grid.shape[0]} in {image.name}."
        )
    voxels = image.data[..., kept.start : kept.stop, :, :].flatten(end_dim=-3).cpu()
    if not voxels.any():
        raise InputError(f"{image.name} is all zero there: there is nothing to measure.")

    # Separate streams, so that asking for a phase changes neither the pattern nor the noise.
    pattern_rng, phase_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    shape = image.grid.shape[1:]
    if sum(choice is not None for choice in (lines, accel, mask)) > 1:
        raise InputError("give only one of --lines, --accel and --mask.")
    if mask is None:
        mask = _pattern(pattern or "radial", shape, lines, accel, pattern_rng)
    elif pattern is not None:
        raise InputError("--mask replaces --pattern: give only one of them.")
    if phase:
        voxels = voxels * _smooth_phase(shape, phase_rng)

    kspace = Fourier()(voxels)
    if noise:
        draws = noise_rng.standard_normal((*kspace.shape, 2), dtype=np.float32)
        kspace += noise * float(image.magnitude.max()) * torch.view_as_complex(torch.tensor(draws))
    return Scan(
        kspace,
        mask,
        affine=moved(image.affine, (0, 0, kept.start)),
        space=image.space,
        volumes=image.volumes,
        simulated=True,
        name=f"the scan simulated from {image.name}",
    )


def _pattern(
    name: str,
    shape: patterns.Shape,
    lines: int | None,
    accel: float | None,
    rng: np.random.Generator,
) -> Tensor:
    if name not in PATTERNS:
        raise InputError(f"unknown pattern '{name}': use one of {', '.join(PATTERNS)}.")
    accel = DEFAULT_ACCEL if accel is None else accel
    if not 1 <= accel <= max(shape):
        raise InputError(f"--accel must be from 1 to {max(shape)} for this image, not {accel}.")
    most = shape[1] if name == "cartesian" else 4 * max(shape)
    if lines is not None and not 1 <= lines <= most:
        raise InputError(f"--lines must be from 1 to {most} for this image, not {lines}.")
    if lines is None and accel == 1:
        return torch.ones(shape, dtype=torch.bool)
    if name == "radial":
        return patterns.radial(shape, lines or patterns.radial_lines(shape, accel))
    if name == "cartesian":
        return patterns.cartesian(shape, lines or max(1, round(shape[1] / accel)), rng)
    if lines is not None:
        raise InputError("a poisson pattern has no lines: use --accel.")
    return patterns.poisson(shape, accel, rng)


def _smooth_phase(shape: patterns.Shape, rng: np.random.Generator) -> Tensor:
    """A random quadratic, as from an imperfect shim, that spans about a turn over the image."""
    h, w = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    monomials = np.stack([h, w, h * h, h * w, w * w], axis=-1)
    angle = monomials @ rng.standard_normal(5)
    angle = 2 * math.pi * (angle / np.ptp(angle) + rng.uniform())
    return torch.from_numpy(np.exp(1j * angle).astype(np.complex64))
