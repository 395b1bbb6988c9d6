"""The best method without a prior."""

from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepared import RHO_PER_WEIGHT, Prepared
from torchrecon.mri.smoothing import smooth
from torchrecon.operators import ForwardDifference, Hessian
from torchrecon.penalties import L1, L21
from torchrecon.solvers import Solution, Term

# The weight of curvature against that of the gradient. It removes total variation's staircases.
CURVATURE = 0.5
# The weight on the image itself is AIR in empty space, and half that where the first pass,
# smoothed by AIR_SIGMA pixels, has DIM of bright tissue's signal.
AIR = 2.5
AIR_SIGMA = 1.5
DIM = 0.07


def adaptive(scan: Prepared, lam: float = 0.25, iterations: int = 500) -> Solution:
    """Total variation of first and second order, and an l1 norm that keeps the air empty."""
    start = first_pass(scan)
    weight = lam * scan.level
    rho = RHO_PER_WEIGHT * weight
    terms = [
        Term(L21(weight), ForwardDifference(), rho),
        Term(L21(CURVATURE * weight), Hessian(), CURVATURE * rho),
        empty_air(start, weight),
    ]
    return scan.solve(terms, iterations, start)


def empty_air(estimate: Tensor, weight: float) -> Term:
    """One step of reweighted l1 (Candès, Wakin and Boyd 2008) on the image's own pixels.

    Undersampling spreads signal into the air. Pushing it out of there puts it back in place.
    """
    brightness = smooth(power(estimate).sqrt(), AIR_SIGMA).clamp_min(0)
    return Term(L1(AIR * weight * DIM / (DIM + brightness)), rho=RHO_PER_WEIGHT * weight / 2)
