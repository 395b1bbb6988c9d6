import math
from dataclasses import replace
from importlib import import_module

import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.checks import dense
from torchrecon import operators as op
from torchrecon import penalties as pen
from torchrecon.mri.data.tensors import smooth
from torchrecon.operators import LocalCosine
from torchrecon.operators.stencil import gram_symbol, stencil_of
from torchrecon.penalties.penalty import Tilted
from torchrecon.solvers import DivergenceError, FourierStep, Problem, Stop, Term, admm
from torchrecon.solvers.fused import FusedSplit, mapped, quickest_split
from torchrecon.solvers.splits import Split

STENCILS = {
    "identity": op.Identity(),
    "forward": op.ForwardDifference(),
    "backward": op.BackwardDifference(),
    "cosine": op.LocalCosine(),
}
PENALTIES = {
    "l1": lambda v: pen.L1(1),
    "weighted l1": lambda v: pen.L1(2 * torch.rand(v.shape[-2:])),
    "l21": lambda v: pen.L21(3 * torch.rand(v.shape)[..., :1, :, :]),
    "squared": lambda v: pen.SquaredL2(torch.rand(v.shape)),
    "one square": lambda v: pen.SquaredL2(0.8),
    "squared around": lambda v: pen.Shifted(
        pen.SquaredL2(torch.rand(v.shape)), torch.randn_like(v)
    ),
    "shifted": lambda v: pen.Shifted(pen.L21(0.7), torch.randn_like(v[0]).conj()),
    "tilted": lambda v: Tilted(pen.L1(0.5), torch.randn_like(v)),
}
SHAPES = [(2, 7, 37), (3, 2, 2, 1)]


def images(shape):
    return torch.randn(shape, dtype=torch.complex64)


def assert_both_splits_agree(term, shape):
    v = torch.randn_like(term.operator(images(shape)))
    before = v.clone()
    plain, quick = Split(term, v), quickest_split(term, v, images(shape))
    for _ in range(2):
        rhs, x = images(shape).conj(), images(shape).mT.contiguous().mT
        assert_close(quick.pull(rhs.clone()), plain.pull(rhs), atol=1e-4, rtol=1e-5)
        for split in (plain, quick):
            split.follow(x, 1.8)
        assert_close(quick.v, plain.v, atol=1e-4, rtol=1e-5)
        assert_close(quick.energies(), plain.energies(), atol=1e-4, rtol=1e-4)
    assert torch.equal(v, before)
    return quick


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("operator", STENCILS)
def test_fused_split_equals_the_plain_one(operator, penalty, shape):
    transform = STENCILS[operator]
    term = Term(PENALTIES[penalty](transform(images(shape))), transform, rho=1.5)
    across_images = operator == "identity" and penalty in ("l21", "shifted")
    assert isinstance(assert_both_splits_agree(term, shape), FusedSplit) != across_images


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_fused_split_turns_with_the_edges(shape):
    angle = 7 * torch.rand(shape)
    direction = torch.stack([angle.cos(), angle.sin()], -3)
    term = Term(pen.Directional(direction, torch.rand_like(direction)), op.ForwardDifference(), 0.6)
    assert isinstance(assert_both_splits_agree(term, shape), FusedSplit)


def test_a_subclass_keeps_its_own_behaviour():
    class Halved(pen.L1):
        def prox(self, v, step):
            return v / 2

    class Masked(op.ForwardDifference):
        def filter(self, x, dim, sign):
            return x * torch.arange(x.shape[-1])

    for term in (Term(Halved(), op.ForwardDifference()), Term(pen.L1(), Masked())):
        assert_both_splits_agree(term, SHAPES[0])


@pytest.mark.parametrize("shape", [(5, 6), (2, 1)])
@pytest.mark.parametrize("operator", STENCILS.values(), ids=STENCILS)
def test_a_stencils_symbol_diagonalises_its_dense_gram(operator, shape):
    symbol = gram_symbol(stencil_of(operator), *shape, torch.float64)
    by_symbol = dense(lambda x: torch.fft.ifft2(symbol * torch.fft.fft2(x)), shape)
    assert_close(by_symbol, dense(operator.gram, shape))


def imaging(weight=0.05):
    sampling = op.SampledFourier((torch.rand(12, 9) < 0.5).float())
    data = sampling(images((3, 12, 9)) * torch.tensor([0.1, 1, 10])[:, None, None])
    terms = [Term(pen.L21(0.1), op.ForwardDifference()), Term(pen.L1(weight), op.Wavelet((12, 9)))]
    return Problem(sampling, data, terms)


def solve(problem, **options):
    return admm(problem, FourierStep(problem, problem.data), **options)


@pytest.fixture
def unfuse(monkeypatch):
    module = import_module("torchrecon.solvers.admm")
    return lambda: monkeypatch.setattr(module, "quickest_split", lambda t, v, _: Split(t, v))


def test_each_problem_stops_with_the_plain_answer_and_state(unfuse):
    problem, stop = imaging(), Stop(tolerance=3e-3)
    fused = solve(problem, stop=stop)
    unfuse()
    plain = solve(problem, stop=stop)
    assert len(plain.iterations.unique()) == 3
    assert_close(fused.iterations, plain.iterations)
    assert_close((fused.x, fused.state), (plain.x, plain.state), atol=1e-3, rtol=0)


@pytest.mark.parametrize("fused", [pen.L21(0.1), pen.SquaredL2(0.1)], ids=["l21", "squared"])
def test_a_gradient_that_enters_by_another_term_passes_through(unfuse, fused):
    weight = torch.tensor(0.05, requires_grad=True)
    problem = imaging(weight)
    problem = replace(problem, terms=[Term(fused, op.ForwardDifference()), problem.terms[1]])

    def gradient():
        return torch.autograd.grad(solve(problem, stop=Stop(4, 0)).x.abs().sum(), weight)

    fused = gradient()
    unfuse()
    assert_close(fused, gradient(), atol=0, rtol=1e-3)


def test_nan_raises_when_fused():
    problem = imaging()
    problem.data[1, 0, 0] = torch.nan
    with pytest.raises(DivergenceError):
        solve(replace(problem, terms=problem.terms[:1]))


@pytest.mark.parametrize(
    "penalty", [pen.Shifted(pen.L1(0.3), 1.0), pen.L21(torch.tensor([0.1, 2.0])[:, None, None])]
)
def test_an_unusual_argument_gets_the_plain_answer(penalty):
    assert_both_splits_agree(Term(penalty, op.ForwardDifference()), SHAPES[0])


def test_forward_and_functional_derivatives_match_the_backward_one():
    problem = imaging()
    change = images(problem.data.shape)

    def loss(t):
        moved = replace(problem, data=problem.data + t * change, terms=problem.terms[:1])
        return solve(moved, stop=Stop(4, 0)).x.abs().sum()

    zero = torch.zeros((), requires_grad=True)
    (expected,) = torch.autograd.grad(loss(zero), zero)
    with forward_ad.dual_level():
        dual = loss(forward_ad.make_dual(torch.zeros(()), torch.ones(())))
        assert_close(forward_ad.unpack_dual(dual).tangent, expected, atol=0, rtol=1e-3)
    assert_close(torch.func.grad(loss)(torch.zeros(())), expected, atol=0, rtol=1e-3)


@pytest.mark.parametrize("shape", [(2, 1, 9, 14), (3, 8)])
def test_the_compiled_stencil_is_the_plain_one(shape):
    x = torch.randn(shape, dtype=torch.complex64)
    torch.testing.assert_close(mapped(LocalCosine(), x), LocalCosine()(x))


@pytest.mark.parametrize("sigma", [0.8, 1.3, 2.0])
def test_the_compiled_gaussian_is_the_fourier_one_and_scipys(sigma):
    x = torch.randn(2, 9, 30)
    torch.testing.assert_close(smooth(x, sigma), smooth(x + 0j, sigma).real)
    theirs = gaussian_filter(x, sigma, mode="wrap", radius=math.ceil(3 * sigma), axes=(1, 2))
    torch.testing.assert_close(smooth(x, sigma), torch.tensor(theirs))
