from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrecon import InputError
from torchrecon.sparse import hard_weighted_threshold


@given(st.lists(st.integers(1, 7), min_size=1, max_size=9), st.integers(7, 20))
def test_exact_projection_agrees_with_brute_force(costs, sparsity):
    costs = torch.tensor(costs).double()
    costs = torch.stack([costs, costs.flip(0), costs.clamp_max(2)])
    x = torch.randn(costs.shape, dtype=torch.complex128)
    subsets = torch.tensor(list(product([0, 1], repeat=costs.shape[1]))).double()
    best = (x.abs() ** 2 @ subsets.T * (costs @ subsets.T <= sparsity)).amax(1)
    exact, surrogate = (
        hard_weighted_threshold(x, costs.sqrt(), sparsity, projection=name)
        for name in ("exact", "surrogate")
    )
    torch.testing.assert_close(exact.norm(dim=1) ** 2, best)
    assert ((costs * (exact != 0)).sum(1) <= sparsity).all()
    assert ((costs * (surrogate != 0)).sum(1) <= sparsity).all()


def test_arrays_and_lists_are_taken_and_a_misfit_is_refused():
    assert hard_weighted_threshold(np.array([1.0, -3, 2]), [1, 1, 1], 2).tolist() == [0, -3, 2]
    with pytest.raises(InputError, match="a weight for each entry"):
        hard_weighted_threshold(np.ones(3), [1, 1], 2)


def test_the_examples_of_the_paper():
    weights = torch.arange(1, 101).sqrt()
    x = torch.tensor([9.0, 9, 10])
    assert hard_weighted_threshold(x, weights[:3], 3, projection="exact").tolist() == [9, 9, 0]
    x = torch.tensor([10.0] + [0] * 98 + [99])
    assert hard_weighted_threshold(x, weights, 100, projection="exact").sum() == 99
    assert hard_weighted_threshold(x, weights, 100).sum() == 10


@pytest.mark.parametrize(("weight", "cause"), [(1.2, "whole numbers"), (3, "above --sparsity")])
def test_impossible_weights_are_refused(weight, cause):
    with pytest.raises(InputError, match=cause):
        hard_weighted_threshold(torch.ones(4), torch.tensor(weight), 5, projection="exact")
