"""Weighted l1 against CVXPY and spgl1, and OMP against scikit-learn, on Gaussian problems.

Every problem has its own 128×256 matrix and 25 non-zeros. A contender is accurate when each of
its answers is within 1e-5 of the signal. spgl1 gets the loosest tolerance at which it is.
"""

import logging
from collections.abc import Callable, Mapping
from functools import partial

import harness
import numpy as np
import torch

from torchrecon import sparse
from torchrecon.sparse import problems

ACCURACY = 1e-5
SPARSITY = 25
SPGL1_TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--problems", type=harness.count, default=100, help="default 100")
    given = parser.parse_args()
    try:
        import cvxpy
        import spgl1
        from sklearn.linear_model import orthogonal_mp
    except ImportError as error:
        harness.skip(f"it needs {error.name}; install torchrecon[benchmarks]")
    logging.getLogger("spgl1").setLevel(logging.CRITICAL)

    torch.manual_seed(0)
    signals = problems.sparse_signals(given.problems, 256, SPARSITY)
    weights = np.where(problems.support_estimate(signals, accuracy=0.75), 0.3, 1.0)
    # scikit-learn's OMP expects columns of norm 1.
    matrices = problems.gaussian_matrix(given.problems, 128, 256).numpy()
    matrices /= np.linalg.norm(matrices, axis=1, keepdims=True)
    truth = signals.numpy()
    data = np.einsum("bmn,bn->bm", matrices, truth)

    def ours(method: str, **settings: object) -> np.ndarray:
        return sparse.solve(matrices, data, method, device=given.device, **settings).x.cpu().numpy()

    def each(solve: Callable[..., np.ndarray]) -> np.ndarray:
        return np.stack([solve(*problem) for problem in zip(matrices, data, weights, strict=True)])

    def with_cvxpy(a: np.ndarray, b: np.ndarray, w: np.ndarray) -> np.ndarray:
        x = cvxpy.Variable(len(w))
        cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(cvxpy.multiply(w, x))), [a @ x == b]).solve()
        return x.value

    def with_spgl1(a: np.ndarray, b: np.ndarray, w: np.ndarray, tolerance: float) -> np.ndarray:
        return spgl1.spg_bp(a, b, weights=w, opt_tol=tolerance, bp_tol=tolerance)[0]

    def errors(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - truth, axis=1) / np.linalg.norm(truth, axis=1)

    def compare(title: str, contenders: Mapping[str, Callable[[], np.ndarray]]) -> None:
        found = {name: errors(solve()) for name, solve in contenders.items()}
        timings = harness.alternate(contenders, given.repeats)
        rows = [
            [
                name,
                f"{timing.seconds:.3f}",
                f"{timings['torchrecon'].speedup(timing):.1f}",
                (found[name] <= ACCURACY).sum(),
                f"{np.median(found[name]):.0e}",
            ]
            for name, timing in timings.items()
        ]
        header = ["solver", "seconds", "times ours", "accurate", "median error"]
        harness.table(f"{title}, {given.problems} problems", header, rows)

    for tolerance in SPGL1_TOLERANCES:
        tuned = partial(each, partial(with_spgl1, tolerance=tolerance))
        if errors(tuned()).max() <= ACCURACY:
            break
    print(harness.hardware(given.device), "\n")
    compare(
        "Weighted basis pursuit",
        {
            "torchrecon": partial(ours, "basis-pursuit", weights=weights),
            "torchrecon, ADMM": partial(ours, "basis-pursuit", weights=weights, solver="admm"),
            f"spgl1, tolerance {tolerance:g}": tuned,
            "CVXPY": partial(each, with_cvxpy),
        },
    )
    compare(
        "Orthogonal matching pursuit",
        {
            "torchrecon": partial(ours, "omp", sparsity=SPARSITY),
            "scikit-learn": partial(
                each, lambda a, b, _: orthogonal_mp(a, b, n_nonzero_coefs=SPARSITY)
            ),
        },
    )


if __name__ == "__main__":
    main()
