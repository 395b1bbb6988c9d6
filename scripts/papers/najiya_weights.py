"""Najiya and Sastry (2022), section 4.1: the error at each weight, for supports of each quality."""

from collections.abc import Callable, Mapping

import torch
from torch import Generator, Tensor
from trials import arguments, cell, relative_error, repeat, table

from torchrecon import sparse
from torchrecon.sparse import problems

# Their M₁ and ε₀.
DCA = {"iterations": 10, "tolerance": 1e-2}
WEIGHTS = [tenths / 10 for tenths in range(1, 10)]
ACCURACIES = (0, 0.25, 0.5, 0.75, 1)
# The paper does not give its noise. This σ brings Table 2's entry at α = ρ = 1 near theirs.
NOISE = 3e-4

Draw = Callable[[Generator], tuple[Tensor, Tensor]]
Printed = Mapping[float, list[tuple[float, float, float]]]
"""For each ρ and each α in turn: the best weight, its error, and the error at w = 0."""


def gaussian(generator: Generator) -> tuple[Tensor, Tensor]:
    matrix = problems.gaussian_matrix(128, 256, generator=generator)
    return matrix, problems.sparse_signals(1, 256, 100, generator=generator)


def cosine(generator: Generator) -> tuple[Tensor, Tensor]:
    matrix = problems.dct_matrix(100, 2000, refinement=20, generator=generator)
    return matrix, problems.sparse_signals(1, 2000, 36, separation=40, generator=generator)


def main(description: str | None, draw: Draw, printed: Printed, noise: float = 0) -> None:
    parser = arguments(description, trials=100)
    parser.add_argument("--rho", type=float, nargs="+", choices=printed, default=list(printed))
    parser.add_argument("--weights", type=float, nargs="+", default=WEIGHTS, help="beside 0 and 1")
    parser.add_argument("--solver", choices=("auto", "admm"), default="auto")
    parser.add_argument(
        "--random", action="store_true", help="the support's right part is not the largest entries"
    )
    given = parser.parse_args()
    grid = torch.tensor([0, *given.weights, 1], dtype=torch.float64)
    cases = [
        (size, accuracy, entry)
        for size in given.rho
        for accuracy, entry in zip(ACCURACIES, printed[size], strict=False)
    ]

    def trial(generator: Generator) -> Tensor:
        """`[case, weight]`. A weight of 1 is the same problem in every case."""
        matrix, x = draw(generator)
        data = x @ matrix.T + noise * torch.randn(len(matrix), generator=generator)
        weights = [torch.ones_like(x)]
        for size, accuracy, _ in cases:
            support = problems.support_estimate(
                x, accuracy, size, largest=not given.random, generator=generator
            )
            weights.append(torch.where(support, grid[:-1, None], 1))
        batch = torch.cat(weights)
        found = sparse.solve(
            matrix, data.expand(len(batch), -1), weights=batch, solver=given.solver, **DCA
        )
        errors = relative_error(found.x, x)
        return torch.cat([errors[1:].view(len(cases), -1), errors[0].expand(len(cases), 1)], 1)

    rows = []
    for (size, accuracy, (w, at_w, at_zero)), errors in zip(
        cases, repeat(trial, given.trials).unbind(1), strict=True
    ):
        best = int(errors.mean(0).argmin())
        ours, zero, one = errors[:, best], errors[:, 0], errors[:, -1]
        row = [f"{size:g}", f"{accuracy:g}", f"{grid[best]:g} ({w:g})"]
        row += [f"{cell(ours)} ({at_w:g})", f"{cell(zero)} ({at_zero:g})"]
        rows.append([*row, cell(zero - ours), cell(one - ours)])
    header = ["ρ", "α", "best w", "Err(best w)", "Err(0)", "gain on w = 0", "gain on w = 1"]
    title = f"{given.trials} trials, with Err(1) = {cell(one)}. The paper's are in brackets"
    table(title, header, rows)
