"""Najiya and Sastry (2022), Figure 1: how often each method recovers from a coherent matrix."""

from functools import partial

import torch
from najiya_weights import DCA
from torch import Generator, Tensor
from trials import arguments, plot, relative_error, repeat, standard_error, table

from torchrecon import sparse
from torchrecon.sparse import problems

SUCCESS = 1e-3
PLAIN = {
    "l1 homotopy": {"method": "homotopy"},
    "transformed l1": {"method": "transformed-l1", **DCA},
    "l1 / l2": {"method": "l1-over-l2", "iterations": 10},
    "l1 - 0.5 l2": {"nu": 0.5, **DCA},
    "l1-l2": DCA,
}
WEIGHTED = {
    f"{method}, α = {accuracy}": (accuracy, {"method": method, **settings})
    for method, settings in (("l1", {}), ("l1-l2", DCA))
    for accuracy in (0.5, 0.75, 1)
}
# As in the paper, a trial succeeds if any weight does. The likeliest go first.
WEIGHTS = (0.1, 0.3, 0.0, 0.6)


def trial(generator: Generator, refinement: int, sparsities: list[int]) -> Tensor:
    """Successes, `[method, sparsity]`."""
    matrix = problems.dct_matrix(100, 2000, refinement=refinement, generator=generator)
    x = torch.cat(
        [
            problems.sparse_signals(1, 2000, k, 2 * refinement, generator=generator)
            for k in sparsities
        ]
    )

    def recovers(x: Tensor, **settings: object) -> Tensor:
        return relative_error(sparse.solve(matrix, x @ matrix.T, **settings).x, x) < SUCCESS

    results = [recovers(x, **settings) for settings in PLAIN.values()]
    supports = {a: problems.support_estimate(x, a, generator=generator) for a in (0.5, 0.75, 1)}
    for accuracy, settings in WEIGHTED.values():
        left = torch.ones(len(x), dtype=torch.bool)
        for weight in WEIGHTS:
            if left.any():
                found = recovers(
                    x[left], support=supports[accuracy][left], weight=weight, **settings
                )
                left = left.masked_scatter(left, ~found)
        results.append(~left)
    return torch.stack(results).double()


if __name__ == "__main__":
    parser = arguments(__doc__, trials=50, picture="najiya_figure1.png")
    parser.add_argument("--sparsities", type=int, nargs="+", default=list(range(5, 50, 5)))
    given = parser.parse_args()
    panels = {}
    for refinement in (10, 20):
        run = partial(trial, refinement=refinement, sparsities=given.sparsities)
        samples = dict(zip([*PLAIN, *WEIGHTED], repeat(run, given.trials).unbind(1), strict=True))
        title = f"F = {refinement}, {given.trials} trials"
        panels[title] = {name: (s.mean(0), standard_error(s)) for name, s in samples.items()}
        rows = [[name, *(f"{v:.2f}" for v in s.mean(0))] for name, s in samples.items()]
        table(title, ["k", *map(str, given.sparsities)], rows)
    plot(given.output, panels, given.sparsities, ("non-zeros", "share recovered"))
