"""Reconstruction guided by an earlier scan."""

import torch
from torch import Tensor

from torchrecon.mri.methods.adaptive import empty_air
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepared import RHO_PER_WEIGHT, Prepared
from torchrecon.mri.prior.matching import match_gain, smooth_phase
from torchrecon.mri.smoothing import smooth
from torchrecon.operators import ForwardDifference
from torchrecon.penalties import L21, Directional, Shifted
from torchrecon.solvers import Solution, Term

# The prior's step, as a share of bright tissue, at which an edge there costs half as much.
ETA = 0.035
# In pixels: enough that the prior's noise does not set the direction of its edges.
EDGE_SIGMA = 0.5


def guided(
    scan: Prepared, lam: float = 0.25, trust: float = 0.3, iterations: int = 500
) -> Solution:
    """Minimise `½ ‖A u - f‖² + λ (1 - a) DTV(u) + λ a TV(u - p)`, with trust `a` in prior `p`."""
    assert scan.prior is not None
    start = first_pass(scan)
    prior = match_gain(scan.prior, start)
    gradient = ForwardDifference()
    weight = lam * scan.level
    rho = RHO_PER_WEIGHT * weight
    terms = [
        Term(along_edges(prior, weight * (1 - trust)), gradient, rho),
        Term(
            Shifted(L21(weight * trust), gradient(prior * smooth_phase(start))), gradient, rho / 2
        ),
        empty_air(start, weight / 2),
    ]
    return scan.solve(terms, iterations, start)


def along_edges(prior: Tensor, weight: float) -> Directional:
    """Directional total variation: an edge is cheap if the prior has one that runs the same way."""
    h, w = ForwardDifference()(smooth(prior, EDGE_SIGMA)).unbind(-3)
    angle, steepness = torch.atan2(w, h), torch.hypot(h, w)
    weights = torch.stack([ETA / (ETA + steepness), torch.ones_like(steepness)], -3)
    return Directional(torch.stack([angle.cos(), angle.sin()], -3), weight * weights)
