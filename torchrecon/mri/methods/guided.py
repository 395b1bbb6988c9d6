"""Reconstruction guided by an earlier scan."""

import torch
from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.mri.methods.adaptive import empty_air
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepared import RHO_PER_WEIGHT, Prepared
from torchrecon.mri.prior.change import agreement
from torchrecon.mri.prior.matching import smooth_phase
from torchrecon.mri.smoothing import smooth
from torchrecon.operators import ForwardDifference, Hessian
from torchrecon.penalties import L21, Directional, Shifted
from torchrecon.solvers import Solution, Term

# The prior's step, as a share of bright tissue, at which an edge there costs half as much.
ETA = 0.035
# In pixels: enough that the prior's noise does not set the direction of its edges.
EDGE_SIGMA = 0.5
# The weight of curvature against that of the gradient, and the prior's curvature that halves it.
CURVATURE = 0.6
CURVATURE_ETA = 0.045
# Enough for a change to show in the draft.
DRAFT_ITERATIONS = 6


def guided(
    scan: Prepared, lam: float = 0.17, trust: float = 0.3, iterations: int = 500
) -> Solution:
    """Minimise `½ ‖A u - f‖² + λ (1 - a) DTV(u) + λ a TV(u - p)`, with trust `a` in prior `p`.

    Terms for curvature and for empty air join in, as in `adaptive`. A draft shows where the data
    contradict the prior, and there every term forgets it. With no trust only its edges count.
    """
    assert scan.prior is not None
    prior, start = scan.prior, first_pass(scan)
    weight = lam * scan.level
    rho = RHO_PER_WEIGHT * weight
    gradient, hessian = ForwardDifference(), Hessian()
    expected = prior * smooth_phase(start)
    slope, curvature = gradient(expected), hessian(expected)
    h, w = gradient(smooth(prior, EDGE_SIGMA)).split(1, -3)
    angle, steepness = torch.atan2(w, h), torch.hypot(h, w)
    direction = torch.cat([angle.cos(), angle.sin()], -3)
    bend = smooth(power(curvature).sum(-3, keepdim=True), 0.7).clamp_min(0).sqrt()
    air = empty_air(start, weight)

    def terms(belief: Tensor | float) -> list[Term]:
        along = ETA / (ETA + belief * steepness)
        edges = weight * (1 - trust) * torch.cat([along, torch.ones_like(along)], -3)
        bending = L21(CURVATURE * weight * CURVATURE_ETA / (CURVATURE_ETA + belief * bend))
        return [
            Term(Directional(direction, edges), gradient, rho),
            Term(Shifted(L21(weight * trust * belief), slope), gradient, rho / 2),
            Term(Shifted(bending, min(1, 4 * trust) * belief * curvature), hessian, rho / 3),
            air,
        ]

    if not trust:
        return scan.solve(terms(1.0), iterations, start)
    draft = scan.solve(terms(1.0), min(iterations, DRAFT_ITERATIONS), start)
    return scan.solve(
        terms(agreement(power(draft.x).sqrt(), prior).unsqueeze(-3)), iterations, draft
    )
