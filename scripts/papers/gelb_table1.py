"""Gelb and Scarnati, Table 1: sparse vectors from ten measurements, of which some are false."""

from functools import partial

import torch
from gelb_cases import KINDS, sparse_vector
from trials import arguments, repeat, table

from torchrecon.sparse.joint.printed import printed
from torchrecon.sparse.joint.weights import inverse_weights
from torchrecon.sparse.methods.joint import l21, vbjs

# For each kind and number of false measurements: l2,1, then the weights 3.6 and 3.8.
PAPER = {
    "binary": {
        0: ".0127 .0104 .0383",
        2: ".1724 .0094 .0288",
        5: ".2961 .0108 .0499",
        9: ".1543 .0083 .0358",
    },
    "uniform": {
        0: ".0254 .0244 .0579",
        2: ".1068 .0234 .0594",
        5: ".2943 .0243 .0621",
        9: ".3089 .0196 .0775",
    },
    "Gaussian": {
        0: ".0142 .0153 .0388",
        2: ".1304 .0144 .0314",
        5: ".1249 .0168 .0262",
        9: ".1233 .0128 .0397",
    },
}


def trial(kind: str, false: int, rng: torch.Generator) -> torch.Tensor:
    case = sparse_vector(rng, kind, 10, false)
    given, first = case.measurements, case.first()
    solutions = (
        l21(given),
        printed(given, first),
        printed(given, first, weighting=inverse_weights, mu=10),
        vbjs(given),
    )
    return case.error(torch.cat([solution.x for solution in solutions]))


if __name__ == "__main__":
    trials, rows = arguments(__doc__, trials=20).parse_args().trials, []
    for kind in KINDS:
        for false, theirs in PAPER[kind].items():
            *ours, default = repeat(partial(trial, kind, false), trials).mean(0)
            cells = [f"{a:.4f} ({b})" for a, b in zip(ours, theirs.split(), strict=True)]
            rows.append([kind, f"{10 * false}%", *cells, f"{default:.4f}"])
    header = ["signal", "false", "l2,1", "weights 3.6", "weights 3.8", "default"]
    table(f"Mean relative error of {trials} trials (the paper's in brackets)", header, rows)
