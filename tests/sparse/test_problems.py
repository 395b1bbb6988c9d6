import pytest
import torch

from torchrecon import InputError
from torchrecon.sparse import problems


def test_gaussian_matrices_are_incoherent_and_cosine_ones_coherent():
    gaussian = problems.mutual_coherence(problems.gaussian_matrix(20, 128, 256)).mean()
    assert gaussian == pytest.approx(0.36, abs=0.015)
    assert problems.mutual_coherence(problems.dct_matrix(100, 2000)) > 0.999


def test_coherence_finds_a_pair_that_lies_far_apart():
    matrix = torch.randn(40, 1100, dtype=torch.complex128)
    matrix[:, -1] = 3j * matrix[:, 0]
    assert problems.mutual_coherence(matrix) == pytest.approx(1)


def test_non_zeros_keep_their_distance_and_reach_both_ends():
    indices = problems.sparse_signals(200, 50, 5, separation=10).nonzero()[:, 1].view(200, 5)
    assert (indices.diff().min(), indices.min(), indices.max()) == (10, 0, 49)
    with pytest.raises(InputError, match="do not fit"):
        problems.sparse_signals(1, 50, 6, separation=10)


def test_power_law_signals_in_closed_form():
    x = problems.power_law_signals(1, 4, 3, amplitudes=(36, 36), exponents=(2, 2))
    assert x.tolist() == [[36, 9, 4, 0]]


@pytest.mark.parametrize("largest", [True, False])
def test_support_estimate_has_its_size_and_accuracy(largest):
    x = problems.sparse_signals(5, 100, 16)
    mask = problems.support_estimate(x, 0.25, 1.25, largest=largest)
    assert (mask.sum(1) == 20).all()
    assert ((mask * x != 0).sum(1) == 5).all()
    assert bool(mask.gather(1, x.abs().topk(5).indices).all()) == largest
    with pytest.raises(InputError):
        problems.support_estimate(x, 1, 1.25)


def test_a_signal_may_be_an_array_and_a_matrix_needs_two_sides():
    assert problems.support_estimate([0, 2, 0, 1], 1).tolist() == [False, True, False, True]
    for make in (problems.gaussian_matrix, problems.dct_matrix, problems.mutual_coherence):
        with pytest.raises(InputError, match="a matrix has the shape"):
            make(5)
