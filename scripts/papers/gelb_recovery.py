"""Gelb and Scarnati, Figures 5 and 6: how often the printed method recovers a noiseless vector."""

from functools import partial

import torch
from gelb_cases import KINDS, sparse_vector
from torch import Tensor
from trials import arguments, plot, repeat, standard_error, table

from torchrecon.sparse.joint.printed import printed

SPARSITIES = (10, 25, 40, 55)
# Measurements, and how many of them are false.
FIGURES = {
    5: ((10, 0), (20, 0), (30, 0)),
    6: ((10, 5), (20, 10), (30, 15), (20, 4), (20, 18)),
}
RECOVERED = 5e-3


def trial(kind: str, count: int, false: int, rng: torch.Generator) -> Tensor:
    cases = (sparse_vector(rng, kind, count, false, s, noise=0) for s in SPARSITIES)
    errors = [printed(c.measurements, c.first(), iterations=500).x - c.truth for c in cases]
    return (torch.cat(errors).abs().amax(1) <= RECOVERED).double()


if __name__ == "__main__":
    parser = arguments(__doc__, trials=100, picture="gelb-recovery.png")
    parser.add_argument("--figure", type=int, choices=FIGURES, default=5)
    given = parser.parse_args()
    panels: dict[str, dict[str, tuple[Tensor, Tensor]]] = {kind: {} for kind in KINDS}
    rows = []
    for kind, curves in panels.items():
        for count, false in FIGURES[given.figure]:
            recovered = repeat(partial(trial, kind, count, false), given.trials)
            name = f"J = {count}, {false / count:.0%} false"
            curves[name] = recovered.mean(0), standard_error(recovered)
            rows.append([kind, name, *(f"{share:.2f}" for share in recovered.mean(0))])
    table("Share recovered, by sparsity", ["signal", "measurements", *map(str, SPARSITIES)], rows)
    plot(given.output, panels, SPARSITIES, ("non-zeros", "share recovered"))
