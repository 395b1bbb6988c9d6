"""Reconstruction guided by an earlier scan."""

from dataclasses import replace

from torch import Tensor

from torchrecon.batchwise import power
from torchrecon.mri.methods.adaptive import follow_edges
from torchrecon.mri.methods.expectations import (
    OWN_EDGES,
    PRIOR_EDGES,
    along_edges,
    edges_of,
    empty_air,
)
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepared import RHO_PER_WEIGHT, Prepared
from torchrecon.mri.prior.change import agreement
from torchrecon.mri.prior.matching import smooth_phase
from torchrecon.mri.smoothing import smooth
from torchrecon.operators import ForwardDifference, LocalCosine
from torchrecon.penalties import L1, L21, Shifted
from torchrecon.solvers import Solution, Term

# Enough for a change to show in the draft.
DRAFT_ITERATIONS = 4
# The second estimate goes on from the first, which may therefore stop at this much more residual.
SLACK = 1.8
# Interpolation and total variation both soften edges, so aim a little past the prior's.
SLOPE_GAIN = 1.15
# The draft's own edges count this much even where the prior is believed.
OWN_SHARE = 0.4
# A patch's cosine coefficient is expected at this share of the prior's: the rest is the prior's
# own noise. It strays further where the prior's, smoothed by so many pixels, exceeds that step.
TEXTURE_KEPT = 0.8
TEXTURE_SIGMA = 0.7
TEXTURE_STEP = 0.002
# Its weight and rho against the gradient's. Half or twice either moves the result by 0.03 dB.
TEXTURE_WEIGHT = 1.5
TEXTURE_RHO = 2.0
# Going on does not improve the mean of the two estimates.
TEXTURE_ITERATIONS = 6


def guided(scan: Prepared, lam: float = 0.35, trust: float = 0.3, iterations: int = 45) -> Solution:
    """Minimise `½ ‖A u - f‖² + λ (1 - a) DTV(u) + λ a TV(u - p)`, with trust `a` in prior `p`.

    A draft shows where the data contradict the prior, and there both terms forget it. The result
    is averaged with a second estimate, from the prior's texture, whose errors are different ones.
    With no trust, only the prior's edges count, so it may have any contrast.

    One coil converges in ten iterations. The cap is for spokes, whose residual falls only slowly
    once the image has settled.
    """
    assert scan.prior is not None
    start, edges = first_pass(scan), edges_of(scan.prior, *PRIOR_EDGES)
    if not trust:
        return follow_edges(scan, start, lam, iterations, edges)
    weight = lam * scan.level
    rho = RHO_PER_WEIGHT * weight
    gradient = ForwardDifference()
    expected = scan.prior * smooth_phase(start)
    slope, air = SLOPE_GAIN * gradient(expected), empty_air(start, weight / 2)

    def terms(belief: Tensor | float, *own_edges: Tensor) -> list[Term]:
        return [
            Term(along_edges(weight * (1 - trust), belief * edges, *own_edges), gradient, rho),
            Term(Shifted(L21(weight * trust * belief), slope), gradient, rho / 2),
            air,
        ]

    draft = scan.solve(terms(1.0), min(iterations, DRAFT_ITERATIONS), start)
    shown = power(draft.x).sqrt()
    belief = agreement(shown, scan.prior).unsqueeze(-3)
    own_edges = (OWN_SHARE + 1 - belief) * edges_of(shown, *OWN_EDGES)
    first = scan.solve(terms(belief, own_edges), iterations, draft, slack=SLACK)
    texture = _texture(expected, first.x, belief, weight)
    second = scan.solve([texture], min(iterations, TEXTURE_ITERATIONS), first.x)
    return replace(first, x=(first.x + second.x) / 2, state=())


def _texture(prior: Tensor, estimate: Tensor, belief: Tensor, weight: float) -> Term:
    """Draws each 3×3 patch towards the prior's, or where that is not believed, the estimate's."""
    transform = LocalCosine()
    bands = transform(estimate + belief.squeeze(-3) * (prior - estimate))
    size = smooth(power(bands), TEXTURE_SIGMA).clamp_min(0).sqrt()
    weights = TEXTURE_WEIGHT * weight * TEXTURE_STEP / (TEXTURE_STEP + size)
    return Term(
        Shifted(L1(weights), TEXTURE_KEPT * bands), transform, TEXTURE_RHO * RHO_PER_WEIGHT * weight
    )
