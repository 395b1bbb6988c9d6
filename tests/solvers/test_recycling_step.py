import torch
from torch.testing import assert_close

from torchrecon.operators import Matrix
from torchrecon.penalties import L1
from torchrecon.solvers import CholeskyStep, Problem, Stop, Term, admm
from torchrecon.solvers.recycling_step import RecyclingStep


def test_admm_ends_where_it_does_with_exact_steps(device):
    matrix = torch.randn(12, 20, dtype=torch.complex128, device=device) / 4
    data = torch.randn(3, 12, dtype=torch.complex128, device=device)
    data[0] = 0
    problem, stop = Problem(Matrix(matrix), data, [Term(L1(0.1), rho=0.5)]), Stop(800, 0)
    exact = admm(problem, CholeskyStep(problem), stop=stop).x
    step = RecyclingStep(problem, lambda residual: residual)
    for _ in range(2):
        assert_close(admm(problem, step, stop=stop).x, exact, atol=1e-5, rtol=0)
