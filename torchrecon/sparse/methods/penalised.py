"""Least squares with a penalty that favours sparsity."""

from torch import Tensor

from torchrecon.penalties import L1MinusL2
from torchrecon.solvers import CholeskyStep, Problem, Solution, Stop, Term, dca
from torchrecon.sparse.system import System


def l1_l2(
    system: System,
    weights: Tensor | float = 1.0,
    lam: float = 1e-6,
    nu: float = 1.0,
    iterations: int = 10,
) -> Solution:
    """`λ (‖w x‖₁ - ν ‖w x‖₂)` (Najiya and Sastry 2022, eq. 8)."""
    term = Term(L1MinusL2(lam * weights, nu), rho=30 * lam)
    problem = Problem(system.operator, system.data, [term])
    step = None if system.matrix is None else CholeskyStep(problem)
    return dca(problem, step, stop=Stop(iterations, 1e-3, every=1), inner=Stop(5000, 1e-7))
