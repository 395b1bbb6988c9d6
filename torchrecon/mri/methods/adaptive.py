"""The best method without a prior."""

from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.mri.methods.expectations import OWN_EDGES, along_edges, edges_of, empty_air
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepared import RHO_PER_WEIGHT, Prepared
from torchrecon.operators import ForwardDifference, Hessian
from torchrecon.penalties import L21
from torchrecon.solvers import Solution, Term

# The weight of curvature against that of the gradient. It removes total variation's staircases.
CURVATURE = 0.45


def adaptive(scan: Prepared, lam: float = 0.2, iterations: int = 60) -> Solution:
    """Total variation along the first pass's edges, with curvature, and with empty air."""
    return follow_edges(scan, first_pass(scan), lam, iterations)


def follow_edges(
    scan: Prepared, start: Tensor, lam: float, iterations: int, *more_edges: Tensor
) -> Solution:
    """`adaptive` from the first pass `start`, with any other edges that are known."""
    weight = lam * scan.level
    rho = RHO_PER_WEIGHT * weight
    own_edges = edges_of(power(start).sqrt(), *OWN_EDGES)
    terms = [
        Term(along_edges(weight, own_edges, *more_edges), ForwardDifference(), rho),
        Term(L21(CURVATURE * weight), Hessian(), CURVATURE * rho),
        empty_air(start, weight),
    ]
    return scan.solve(terms, iterations, start)
