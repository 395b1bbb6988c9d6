import inspect

import pytest
import torch
from torch.testing import assert_close

from torchrecon import InputError, sparse
from torchrecon.sparse import problems
from torchrecon.sparse.inputs import as_support
from torchrecon.sparse.methods import ALL_METHODS


@pytest.fixture
def problem():
    matrix, x = problems.gaussian_matrix(12, 20), problems.sparse_signals(1, 20, 2)[0]
    return matrix, x, matrix @ x


def test_solve_takes_the_settings_of_every_method_and_no_other():
    def settings(function):
        return list(inspect.signature(function).parameters)[1:]

    taken = {name for method in ALL_METHODS.values() for name in settings(method.load())}
    assert {*settings(sparse.solve)} == taken | {"data", "method", "support", "weight", "device"}


def test_a_single_signal_has_no_batch_axis(problem):
    matrix, _, data = problem
    several = data + 1e-3 * torch.randn(4, 12)
    one, batch = sparse.solve(matrix, data), sparse.solve(matrix, several)
    joint = sparse.solve(matrix, several, "vbjs")
    shapes = [(r.x.shape, r.converged.shape, r.iterations.shape) for r in (one, joint, batch)]
    assert shapes == [((20,), (), ())] * 2 + [((4, 20), (4,), (4,))]
    assert (one.kept, joint.kept, joint.distances.shape) == (None, (0, 1, 2, 3), (4, 4))


def test_a_matrix_may_be_sparse_and_a_number_a_tensor(problem):
    matrix, x, data = problem
    assert_close(sparse.solve(matrix.to_sparse(), data, "omp", sparsity=(x != 0).sum()).x, x)


@pytest.mark.parametrize(
    "support", [[3], {3}, [3, 3], range(3, 4), [0, 0, 0, 255], [False, False, False, True]]
)
def test_a_support_is_indices_or_a_mask(support):
    assert as_support(support, "s", torch.ones(1, 4)).tolist() == [[False, False, False, True]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"support": [True, False]}, "2 values for 20 unknowns"),
        ({"support": [0.2] * 19 + [0.5]}, "use --weights"),
        ({"data": torch.ones(3, 12), "weights": torch.ones(20, 3)}, "transpose it"),
        ({"matrix": [[1, 2], [3]]}, "different lengths"),
        ({"matrix": "A.npy"}, "array of numbers"),
        ({"matrix": torch.full((12, 20), 1e200, dtype=torch.float64)}, "scale it"),
        ({"matrix": torch.full((12, 20), 1e-200, dtype=torch.float64)}, "scale it"),
        ({"knee": 1}, "would ignore knee"),
        ({"method": ["l1"]}, "unknown method"),
    ],
)
def test_bad_input_is_refused_with_its_cause(problem, change, cause):
    with pytest.raises(InputError, match=cause):
        sparse.solve(**{"matrix": problem[0], "data": problem[2]} | change)
