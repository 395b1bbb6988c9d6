"""Density compensation: how much of k-space each off-grid sample stands for."""

import torch
from torch import Tensor

from torchrecon.operators.nufft import NUFFT, Shape, overlap

# After this many, the image changes by under 0.5%.
ITERATIONS = 4


def sample_areas(trajectory: Tensor, shape: Shape) -> Tensor:
    """The area of each sample in grid cells, `[spokes, samples]`. A lone sample has 1.

    This is Pipe and Menon's iteration (1999), with the squared sinc as its kernel, which is zero
    between grid points. So a full grid gives ones, and the gaps between spokes stay zero-filled.
    `NUFFT(trajectory, shape, areas.sqrt())` has a norm of about 1.
    """
    doubled = (2 * shape[0], 2 * shape[1])
    transform = NUFFT(2 * trajectory, doubled)
    triangle = 4 * overlap(shape, trajectory.device)
    areas = torch.ones_like(trajectory[..., 0])
    for _ in range(ITERATIONS):
        areas = areas / transform(triangle * transform.adjoint(areas)).real
    return areas
