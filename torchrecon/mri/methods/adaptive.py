"""The best method without a prior."""

from dataclasses import replace

from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.mri.methods.expectations import (
    OWN_EDGES,
    along_edges,
    edges_of,
    empty_air,
    smooth_between_edges,
)
from torchrecon.mri.methods.patches import Patches
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepared import RHO_PER_WEIGHT, Prepared
from torchrecon.operators import ForwardDifference, Hessian
from torchrecon.penalties.penalty import Weight
from torchrecon.solvers import Solution, Term

# For the second estimate: its weight against the first's, and how many pixels the first's detail
# is spread over, since it may be a little out of place.
PATCH_WEIGHT = 3.0
PATCH_SIGMA = 1.2


def adaptive(scan: Prepared, lam: float = 0.2, iterations: int = 60) -> Solution:
    """Total variation along the first pass's edges, with curvature, and with empty air.

    A second estimate then gives the patches back the texture that total variation took.
    """
    return follow_edges(scan, first_pass(scan), lam, iterations)


def follow_edges(
    scan: Prepared,
    start: Tensor,
    lam: float,
    iterations: int,
    *more_edges: Tensor,
    local: Weight = 1.0,
) -> Solution:
    """`adaptive` from the first pass `start`, with any other edges that are known.

    `local` multiplies the cost of edges and of curvature, `[slice, set, 1, H, W]`.
    """
    weight, shown = lam * scan.level, power(start).sqrt()
    rho = RHO_PER_WEIGHT * weight
    edges = along_edges(weight * local, edges_of(shown, *OWN_EDGES), *more_edges)
    terms = [
        Term(edges, ForwardDifference(), rho),
        Term(smooth_between_edges(shown, weight * local), Hessian(), rho / 2),
        empty_air(shown, weight),
    ]
    first = scan.solve(terms, iterations, start)
    image = Patches(first.x, PATCH_SIGMA).refine(scan, first.x, PATCH_WEIGHT * weight, iterations)
    return replace(first, x=image, state=())
