"""Cutting a scan into pieces that suit the device."""

import math
from collections.abc import Callable

import torch

from torchrecon.mri.scan import Scan

Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how many of its pieces are done, and how many it has."""

# K-space samples in one piece. A CPU is quickest on what fits its cache, one 320×320 slice; a
# GPU wants all that its memory holds.
CHUNK_SAMPLES = {"cpu": 2**17, "cuda": 2**24}


def chunks(scan: Scan, device: torch.device) -> list[range]:
    """All slices of a scan, in runs that stay within a volume."""
    depth = scan.grid.shape[0]
    length = max(1, CHUNK_SAMPLES[device.type] // math.prod(scan.shape[1:]))
    volumes = [range(first, first + depth) for first in range(0, len(scan), depth)]
    return [volume[at : at + length] for volume in volumes for at in range(0, depth, length)]
