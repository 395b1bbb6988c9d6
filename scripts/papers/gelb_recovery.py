"""Gelb and Scarnati, Figures 5 and 6: how often a vector is recovered from noiseless data."""

from functools import partial

import torch
from gelb_cases import KINDS, sparse_vector
from torch import Tensor
from trials import arguments, plot, repeat, standard_error, table

from torchrecon.sparse.joint.printed import printed
from torchrecon.sparse.methods.joint import vbjs

SPARSITIES = (10, 25, 40, 55)
# Measurements, and how many of them are false.
FIGURES = {
    5: ((10, 0), (20, 0), (30, 0)),
    6: ((10, 5), (20, 10), (30, 15), (20, 4), (20, 18)),
}
RECOVERED = 5e-3
FORMS = {
    "printed": lambda case: printed(case.measurements, case.first(), iterations=500),
    "pooled": lambda case: vbjs(case.measurements),
}


def trial(form: str, kind: str, count: int, false: int, rng: torch.Generator) -> Tensor:
    cases = (sparse_vector(rng, kind, count, false, s, noise=0) for s in SPARSITIES)
    errors = [FORMS[form](case).x - case.truth for case in cases]
    return (torch.cat(errors).abs().amax(1) <= RECOVERED).double()


if __name__ == "__main__":
    parser = arguments(__doc__, trials=100, picture="gelb-recovery.png")
    parser.add_argument("--figure", type=int, choices=FIGURES, default=5)
    parser.add_argument("--form", choices=FORMS, default="printed")
    given = parser.parse_args()
    panels: dict[str, dict[str, tuple[Tensor, Tensor]]] = {kind: {} for kind in KINDS}
    rows = []
    for kind, curves in panels.items():
        for count, false in FIGURES[given.figure]:
            recovered = repeat(partial(trial, given.form, kind, count, false), given.trials)
            name = f"J = {count}, {false / count:.0%} false"
            curves[name] = recovered.mean(0), standard_error(recovered)
            rows.append([kind, name, *(f"{share:.2f}" for share in recovered.mean(0))])
    table("Share recovered, by sparsity", ["signal", "measurements", *map(str, SPARSITIES)], rows)
    plot(given.output, panels, SPARSITIES, ("non-zeros", "share recovered"))
