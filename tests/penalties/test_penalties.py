import pytest
import torch
from torch.testing import assert_close

from torchrecon import penalties as pen

SHAPE = (3, 2, 4, 5)


def randn(dtype=torch.complex128):
    return torch.randn(SHAPE, dtype=dtype)


def weights():
    return torch.rand(SHAPE, dtype=torch.float64)


def directions():
    return torch.nn.functional.normalize(randn(torch.float64), dim=-3)


CONVEX = {
    "l1": lambda: pen.L1(weights()),
    "l21": lambda: pen.L21(weights()[:, :1]),
    "squared": lambda: pen.SquaredL2(weights()),
    "shifted": lambda: pen.Shifted(pen.L21(0.5), randn()),
    "directional": lambda: pen.Directional(directions(), weights()),
    "tangent": lambda: pen.L1MinusL2(weights(), curvature=0.3).convex_near(randn()),
}
NONCONVEX = {
    "printed": lambda: pen.L1MinusL2(weights()),
    "per-pixel": lambda: pen.L1MinusL2(weights(), nu=0.5, dim=-3),
    "ratio": lambda: pen.L1OverL2(2.0),
    "transformed": lambda: pen.TransformedL1(weights(), 0.7),
    "log": lambda: pen.LogSum(weights(), 0.7),
}


@pytest.mark.parametrize("make", CONVEX.values(), ids=CONVEX)
def test_no_nearby_point_beats_the_proximal_step(make):
    penalty, v = make(), randn()

    def cost(z):
        return 0.7 * penalty(z) + (z - v).abs().square().sum((1, 2, 3)) / 2

    best = penalty.prox(v, 0.7)
    for _ in range(300):
        nudge = 1e-3 * randn() * (torch.rand(SHAPE) < 0.05)
        assert (cost(best + nudge) >= cost(best) - 1e-12).all()


@pytest.mark.parametrize("make", NONCONVEX.values(), ids=NONCONVEX)
def test_convex_stand_in_has_the_same_gradient(make):
    penalty, z = make(), randn().requires_grad_()
    stand_in = penalty.convex_near(z.detach())
    assert_close(*(torch.autograd.grad(g(z).sum(), z) for g in (penalty, stand_in)))


@pytest.mark.parametrize("make", NONCONVEX.values(), ids=NONCONVEX)
def test_zero_is_no_singularity(make):
    zero = torch.zeros(SHAPE, dtype=torch.complex128)
    assert_close(make().convex_near(zero).prox(zero, 1.0), zero)


def test_values_in_closed_form():
    z = torch.tensor([3.0, 4j]).reshape(1, 2, 1, 1)
    along = torch.tensor([0.0, 1.0]).reshape(1, 2, 1, 1)
    assert pen.L1()(z) == 7
    assert pen.L21()(z) == 5
    assert pen.L1MinusL2(nu=0.5)(z) == 4.5
    assert pen.L1OverL2()(z) == pytest.approx(1.4)
    assert pen.TransformedL1(knee=1)(z) == pytest.approx(3 / 4 + 4 / 5)
    assert pen.LogSum(knee=1)(z).exp() == pytest.approx(4 * 5)
    assert pen.Directional(along, 1 - along)(z) == 4


def test_bound_clips_the_magnitude_and_keeps_the_phase():
    assert_close(pen.Bounded(1.0).prox(torch.tensor([[3j, 0.5]]), 9.0), torch.tensor([[1j, 0.5]]))
