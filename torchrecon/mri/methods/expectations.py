"""Terms that take their weights from a guess at the image: a first pass, or a prior."""

import torch
from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.mri.prepared import RHO_PER_WEIGHT
from torchrecon.mri.smoothing import smooth
from torchrecon.operators import ForwardDifference
from torchrecon.penalties import L1, Directional
from torchrecon.solvers import Term

# The weight on the image itself is AIR in empty space, and half that where the first pass,
# smoothed by AIR_SIGMA pixels, has DIM of bright tissue's signal.
AIR = 2.5
AIR_SIGMA = 1.5
DIM = 0.07
# For a first pass and for a prior: the smoothing in pixels, so that streaks and noise do not set
# an edge's direction, and the step, as a share of bright tissue, that halves an edge's cost.
OWN_EDGES = (2.0, 0.012)
PRIOR_EDGES = (0.5, 0.035)


def empty_air(estimate: Tensor, weight: float) -> Term:
    """One step of reweighted l1 (Candès, Wakin and Boyd 2008) on the image's own pixels.

    Undersampling spreads signal into the air. Pushing it out of there puts it back in place.
    """
    brightness = smooth(power(estimate).sqrt(), AIR_SIGMA).clamp_min(0)
    return Term(L1(AIR * weight * DIM / (DIM + brightness)), rho=RHO_PER_WEIGHT * weight / 2)


def edges_of(magnitude: Tensor, sigma: float, step: float) -> Tensor:
    """An image's smoothed gradient in units of `step`, as complex numbers `[..., 1, H, W]`."""
    return torch.complex(*ForwardDifference()(smooth(magnitude, sigma) / step).split(1, -3))


def along_edges(weight: float, *edges: Tensor) -> Directional:
    """Directional total variation: an edge is cheap where a guess has one that runs the same way.

    Squaring doubles each guess's angle, so edges add up whichever of their sides is brighter.
    """
    agreed = torch.stack(edges).square().sum(0)
    angle, along = agreed.angle() / 2, 1 / (1 + power(agreed).sqrt().sqrt())
    weights = weight * torch.cat([along, torch.ones_like(along)], -3)
    return Directional(torch.cat([angle.cos(), angle.sin()], -3), weights)
