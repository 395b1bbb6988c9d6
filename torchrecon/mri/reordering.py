"""An image's voxels on another grid, where that takes no interpolation."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.mri.geometry import Grid
from torchrecon.mri.image import Image

# Grids agree if their voxels do to this share of a voxel. Headers hold only seven digits.
GRID_TOLERANCE = 0.02


def voxels_on(image: Image, grid: Grid, warnings: list[str]) -> Tensor:
    """The voxels in the order of `grid`, without interpolation.

    The image may be stored with its axes swapped or flipped, and may extend beyond the grid.
    Failing that, an image of the right shape is taken voxel for voxel.
    """
    if (voxels := reordered(image, grid)) is not None:
        return voxels
    if image.grid.shape != grid.shape:
        swapped = sorted(image.grid.shape) == sorted(grid.shape) and image.affine is None
        raise InputError(
            f"{image.name} has shape {image.grid.shape} as (slice, H, W), where {grid.shape} is "
            f"needed. {'Transpose its axes' if swapped else 'Resample it to that grid'}."
        )
    if image.grid.located and grid.located:
        warnings.append(f"{image.name} lies elsewhere by its header; it was taken voxel for voxel.")
    return image.data


def reordered(image: Image, grid: Grid) -> Tensor | None:
    """The voxels of `grid`, if the headers say that each of them is one of the image's."""
    if not (image.grid.located and grid.located):
        return None
    mapping = (np.linalg.inv(image.grid.to_world) @ grid.to_world)[:3]
    whole = mapping.round().astype(int)
    sides = np.roll(grid.shape, -1)
    drift = np.abs(mapping - whole) @ [*(sides - 1), 1]
    turn = whole[:, :3]
    if drift.max() > GRID_TOLERANCE or not np.array_equal(turn @ turn.T, np.eye(3)):
        return None
    voxels = image.data.movedim(-3, -1)  # (H, W, slice), as the affines count.
    source = np.abs(turn).argmax(0)
    for axis, own in enumerate(source):
        index = whole[own, 3] + turn[own, axis] * np.arange(sides[axis])
        if index.min() < 0 or index.max() >= voxels.shape[own - 3]:
            return None
        voxels = voxels.index_select(own - 3, torch.from_numpy(index).to(voxels.device))
    return voxels.movedim([int(own) - 3 for own in source], [-2, -1, -3]).contiguous()
