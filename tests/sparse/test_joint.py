import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.checks import assert_adjoint, dense
from torchrecon.operators import Diagonal, Fourier, Matrix, PolynomialAnnihilation
from torchrecon.sparse.joint.agreement import closest, distance_matrix
from torchrecon.sparse.joint.measurements import Measurements
from torchrecon.sparse.joint.printed import first_reconstructions, printed
from torchrecon.sparse.joint.weights import inverse_weights, printed_weights
from torchrecon.sparse.methods.joint import l21, vbjs


def vectors(false, noise=0.05, dtype=torch.float64):
    torch.manual_seed(1)
    matrix, truth = torch.randn(40, 80, dtype=dtype), torch.zeros(80, dtype=dtype)
    truth[:6] = 1
    signals = truth.repeat(8, 1)
    signals[range(false), range(10, 10 + false)] = 1
    data = signals @ matrix.T + noise * torch.randn(8, 40, dtype=dtype)
    return truth, Measurements(Matrix(matrix), data)


def pictures():
    truth = torch.zeros(24, 20, dtype=torch.complex128)
    truth[5:15, 4:12] = 1
    masks = torch.rand(6, 24, 20) < 0.6
    masks[:, 12, 10] = True
    operator = Diagonal(masks) @ Fourier()
    signals = torch.stack([truth.roll(4, 0), *[truth] * 5])
    return truth, Measurements(operator, operator(signals + 0.05 * torch.randn_like(signals)))


def error(x, truth):
    return float((torch.as_tensor(x) - truth).norm() / truth.norm())


def test_weights_match_the_equations_worked_by_hand():
    edges = torch.tensor([[4.0, 0.2, 0.0], [2.0, -0.2, 0.0]]).double()
    scale = 1 + (0.05 + 0.1) / 2
    assert_close(printed_weights(edges), edges.new_tensor([[0, scale * 0.96, scale]]))
    assert_close(inverse_weights(edges), 1 / edges.new_tensor([[1.01, 0.05, 0.01]]))
    assert_close(printed_weights(edges[[0, 0]]), edges.new_tensor([[1 / 1.05, 1.05, 1.05]]))


def test_the_later_of_the_closest_pair_is_chosen():
    distances = distance_matrix(torch.tensor([[0j], [3 + 4j], [20], [3 + 5j]]))
    assert (distances[0, 1], closest(distances)) == (5, 3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_error_stays_level_with_half_false_while_that_of_l21_grows(dtype):
    (truth, sound), (_, spoiled) = vectors(0, dtype=dtype), vectors(4, dtype=dtype)
    assert vbjs(spoiled).kept == (4, 5, 6, 7)
    assert error(vbjs(spoiled).x, truth) < 2.5 * error(vbjs(sound).x, truth) < 0.04
    assert error(l21(spoiled).x, truth) > 3 * error(l21(sound).x, truth)


@pytest.mark.parametrize("form", ["pooled", "printed"])
def test_noiseless_measurements_give_the_signal(form):
    truth, given = vectors(2, noise=0)
    assert error(vbjs(given, form=form).x, truth) < 0.01


def test_without_variance_the_older_weights_are_a_plain_lasso():
    _, given = vectors(0, noise=0)
    assert (
        error(vbjs(given, form="inverse-variance").x, first_reconstructions(given, 10.0, 0)[0])
        < 1e-2
    )


def test_pooled_form_has_no_units():
    _, given = vectors(2)
    scaled = Measurements(Matrix(1e3 * given.operator.matrix), 1e-4 * given.data)
    assert_close(1e7 * vbjs(scaled).x, vbjs(given).x)


def test_algorithm_2_reaches_the_minimum_that_the_exact_step_does():
    _, given = vectors(2)
    first = first_reconstructions(given, torch.rand(8).double(), 0)
    exact, descended = (
        printed(given, first, solver=name, iterations=300).x for name in ("auto", "descent")
    )
    assert error(descended, exact) < 5e-3


def test_algorithm_3_solves_the_normal_equations():
    matrices, truth = torch.randn(4, 30, 16).double(), (torch.arange(16) > 7).double()
    given = Measurements(Matrix(matrices), matrices @ truth + 0.1 * torch.randn(4, 30))
    found = printed(given, first_reconstructions(given, 0.5, 2), p=2, order=2)
    a, y = matrices[found.kept[0]], given.data[found.kept[0]]
    edges = dense(PolynomialAnnihilation(2, (-1,)), (16,), torch.float64)
    system = a.T @ a + edges.T @ found.weights.flatten().diag() @ edges
    assert error(found.x, torch.linalg.solve(system, a.T @ y)) < 2e-3


@pytest.mark.parametrize("p", [1, 2])
def test_images_under_different_masks_beat_the_best_single_one(p):
    truth, given = pictures()
    found = vbjs(given, p, order=1, iterations=100)
    assert found.kept == (1, 2, 3, 4, 5)
    singles = torch.cat([first_reconstructions(given, lam, 1) for lam in (0.02, 0.05)])
    assert error(found.x, truth) < min(error(x, truth) for x in singles)


def test_a_pool_of_different_operators_has_its_adjoint():
    truth, given = pictures()
    assert_adjoint(given.pooled([1, 4]).operator, torch.randn_like(truth[None]))


def test_command_takes_a_column_for_each_measurement(cli):
    truth, given = vectors(false=3)
    np.save("a.npy", given.operator.matrix)
    np.save("y.npy", given.data.T)
    assert "columns 3, 4, 5, 6, 7," in cli("solve a.npy y.npy -o x.npy --method vbjs --p 2").err
    cli("solve a.npy y.npy -o joint.npy --method l21")
    assert error(np.load("x.npy"), truth) < 0.03 < error(np.load("joint.npy"), truth) < 0.5
    assert "1 or 2" in cli.refuses("solve a.npy y.npy -o z.npy --method vbjs --p 0.5")
    np.save("one.npy", given.data[0])
    assert "one.npy holds one" in cli.refuses("solve a.npy one.npy -o z.npy --method vbjs")
