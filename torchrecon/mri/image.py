"""An image with its place in the world."""

from __future__ import annotations

from numpy.typing import ArrayLike
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.mri.geometry import Grid, Space, as_affine
from torchrecon.mri.tensors import Array, as_tensor


class Image:
    """Real or complex voxels `[slice, H, W]`, or `[volume, slice, H, W]`. `[H, W]` is one slice.

    `affine` maps voxel `(H, W, slice)` to the world, as in NIfTI. `space` is the rest of a NIfTI
    header, as another image's `space` holds it. `name` is used in messages. Each argument is also
    an attribute, with `data` as a float32 or complex64 tensor.
    """

    def __init__(
        self,
        data: Array,
        affine: ArrayLike | None = None,
        *,
        space: Space | None = None,
        name: str = "the image",
    ) -> None:
        voxels = as_tensor(data, name)
        if not 2 <= voxels.ndim <= 4:
            raise InputError(f"{name} has shape {tuple(voxels.shape)}; an image has 2 to 4 axes.")
        if voxels.ndim == 4 and len(voxels) == 1:
            voxels = voxels[0]
        self.data = voxels[None] if voxels.ndim == 2 else voxels
        self.affine = as_affine(affine, name)
        self.space = space or Space()
        self.name = name

    def __repr__(self) -> str:
        return f"Image({self.name}, shape={tuple(self.data.shape)}, dtype={self.data.dtype})"

    @property
    def grid(self) -> Grid:
        slices, height, width = self.data.shape[-3:]
        return Grid((slices, height, width), self.affine, self.space)

    @property
    def volumes(self) -> int:
        return len(self.data) if self.data.ndim == 4 else 1

    @property
    def magnitude(self) -> Tensor:
        return self.data.abs()


def as_image(image: Image | Array, name: str) -> Image:
    """An image as it is, or a bare array as one called `name`."""
    return image if isinstance(image, Image) else Image(image, name=name)
