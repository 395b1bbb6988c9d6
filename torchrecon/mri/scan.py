"""Measured k-space, with what is known about it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.mri.geometry import Grid, Space, as_affine
from torchrecon.mri.tensors import Array, as_tensor


@dataclass(frozen=True)
class OnDisk:
    """K-space `[slice, coil, H, W]` that stays in its file. `read(i)` gives `[coil, H, W]`.

    `read` may be called from several threads at once.
    """

    shape: tuple[int, int, int, int]
    read: Callable[[int], Array]


class Scan:
    """Centred k-space: `[H, W]`, `[slice, H, W]` or `[slice, coil, H, W]`.

    Args:
        mask: Non-zero where measured: `[W]`, `[H, W]` or `[slice, H, W]`. Without it, zeros in
            `kspace` are unmeasured.
        affine: From the output's voxel `(H, W, slice)` to the world, as in NIfTI.
        size: The output's `(H, W)`, cut from the middle of the encoded field of view.
        volumes: How many volumes (echoes, contrasts, times) follow each other on the slice axis.
        simulated: Whether the k-space was computed from an image.
        name: What messages call it.
        warnings: What its reader had to assume or leave out.
    """

    def __init__(
        self,
        kspace: Array | OnDisk,
        mask: Array | None = None,
        *,
        affine: ArrayLike | None = None,
        space: Space | None = None,
        size: tuple[int, int] | None = None,
        volumes: int = 1,
        simulated: bool = False,
        name: str = "the scan",
        warnings: Sequence[str] = (),
    ) -> None:
        self.source = kspace if isinstance(kspace, OnDisk) else _as_kspace(kspace, name)
        slices, coils, height, width = self.source.shape
        self.shape = (slices, coils, height, width)
        self.mask = None if mask is None else _as_mask(mask, self.shape, name)
        self.affine, self.space = as_affine(affine, name), space or Space()
        self.size = (int(size[0]), int(size[1])) if size is not None else (height, width)
        self.volumes, self.simulated = volumes, simulated
        self.name, self.warnings = name, tuple(warnings)
        if min(height, width) < 2:
            raise InputError(f"{name} has slices of {height}×{width}: k-space needs two axes.")
        if not (0 < self.size[0] <= height and 0 < self.size[1] <= width):
            raise InputError(f"{name} encodes {height}×{width}, so --size cannot be {self.size}.")
        if volumes < 1 or slices % volumes:
            raise InputError(f"{name} has {slices} slices, which are not {volumes} equal volumes.")

    def __repr__(self) -> str:
        return f"Scan({self.name}, shape={self.shape})"

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def kspace(self) -> Tensor:
        """All of it, `[slice, coil, H, W]`. `read` takes a large file piece by piece."""
        return self.read(range(len(self)))[0]

    @property
    def grid(self) -> Grid:
        """The voxels of one volume of the output."""
        return Grid((len(self) // self.volumes, *self.size), self.affine, self.space)

    def read(self, slices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """K-space `[n, coil, H, W]`, zero where unmeasured, and its mask `[n, 1, H, W]`."""
        if isinstance(self.source, OnDisk):
            parts = [as_tensor(self.source.read(i), f"slice {i} of {self.name}") for i in slices]
            kspace = torch.stack(parts)
        else:
            kspace = self.source[list(slices)]
        if self.mask is None:
            return kspace, (kspace != 0).any(1, keepdim=True)
        mask = self.mask.expand(len(self), -1, -1)[list(slices)][:, None].to(kspace.device)
        return kspace * mask, mask

    def sampled(self) -> float:
        """The share of k-space that was measured."""
        if self.mask is not None:
            return float(self.mask.float().mean())
        return sum(float(self.read([i])[1].float().mean()) for i in range(len(self))) / len(self)

    def replace(self, **changes: Any) -> Scan:
        """A scan like this one, with some arguments changed."""
        kept = {key: value for key, value in vars(self).items() if key not in ("source", "shape")}
        return Scan(**{"kspace": self.source, **kept, **changes})


def _as_kspace(values: Array, name: str) -> Tensor:
    kspace = as_tensor(values, name)
    if not 2 <= kspace.ndim <= 4:
        raise InputError(f"{name} has shape {tuple(kspace.shape)}; k-space has 2 to 4 axes.")
    if not kspace.any():
        raise InputError(f"{name} is all zero: nothing was measured.")
    if not kspace.is_complex() or not (kspace.imag.any() or (kspace.real < 0).any()):
        raise InputError(
            f"{name} is real, so it looks like an image, and k-space is needed. "
            "`torchrecon simulate` makes k-space from an image."
        )
    kspace = kspace[None] if kspace.ndim == 2 else kspace
    return kspace[:, None] if kspace.ndim == 3 else kspace


def _as_mask(values: Array, shape: tuple[int, int, int, int], name: str) -> Tensor:
    """`[H, W]` where all slices share it, and otherwise `[slice, H, W]`."""
    mask = as_tensor(values, f"the mask for {name}") != 0
    given, (slices, _, height, width) = tuple(mask.shape), shape
    mask = mask[:, 0] if mask.ndim == 4 and mask.shape[1] == 1 else mask
    sides = zip(reversed(mask.shape), (width, height, slices), strict=False)
    if not 1 <= mask.ndim <= 3 or any(side not in (1, full) for side, full in sides):
        raise InputError(
            f"the mask for {name} has shape {given}, which does not fit its slices: "
            f"use ({height}, {width}) or ({width},)."
        )
    if not mask.any():
        raise InputError(f"the mask for {name} is all zero: nothing was measured.")
    mask = mask[0] if mask.ndim == 3 and len(mask) == 1 else mask
    return mask.expand(*mask.shape[:-2], height, width)
