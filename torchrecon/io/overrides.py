"""What a mask or a size does to the scan that it is given with."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.mri.geometry import Affine, moved
from torchrecon.mri.scan import Scan
from torchrecon.mri.scan_checks import as_mask
from torchrecon.mri.tensors import Array

# Rounding leaves few measured samples at exactly zero. More than this share means a wrong mask.
MOST_ZEROS = 0.1


def mask(scan: Scan, given: Array, name: str, zeros_may_count: bool, warnings: list[str]) -> Tensor:
    """The samples to use. Only where `zeros_may_count` can it mark some that `scan` lacks."""
    marked, held = as_mask(given, scan.shape, name).cpu(), scan.mask
    if held is None:
        held = torch.stack([scan.read([index])[1][0, 0] for index in range(len(scan))])
    both = marked & held
    if not both.any():
        raise InputError(f"{name} marks no sample that {scan.name} holds. Is it centred?")
    if not zeros_may_count:
        return both[0] if both.ndim == 3 and (both == both[0]).all() else both
    filled = held.flatten(1).any(1)  # An empty slice says nothing about the mask.
    zeros = 1 - float(both[filled].sum() / marked.expand_as(both)[filled].sum())
    if zeros > MOST_ZEROS:
        warnings.append(
            f"{zeros:.0%} of the samples that {name} marks are exactly zero, and were taken as "
            "measured. Is the mask this scan's, centred, and not transposed?"
        )
    return marked


def affine(scan: Scan, size: tuple[int, int]) -> Affine | None:
    """A size crops the image of a grid, and sets how finely a trajectory's is divided."""
    if scan.affine is None:
        return None
    (old_h, old_w), (h, w) = scan.size, size
    zoom = np.eye(4) if scan.trajectory is None else np.diag([old_h / h, old_w / w, 1, 1])
    origin = (old_h // 2 - zoom[0, 0] * (h // 2), old_w // 2 - zoom[1, 1] * (w // 2), 0)
    return np.asarray(moved(scan.affine, origin)) @ zoom
