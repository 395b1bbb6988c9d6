"""Najiya and Sastry (2022), Table 7: support and weights found from the data alone."""

import torch
from najiya_weights import DCA
from torch import Generator, Tensor
from trials import arguments, cell, relative_error, repeat, table

from torchrecon import sparse
from torchrecon.sparse import problems

PRINTED = {
    20: (0.0287, 0.0166, 0.0163, 0.0163, 0.0248),
    22: (0.0544, 0.0228, 0.0218, 0.0216, 0.0504),
    24: (0.1338, 0.0837, 0.0820, 0.0830, 0.1248),
    26: (0.3801, 0.3172, 0.3136, 0.3146, 0.3469),
    28: (0.5424, 0.4761, 0.4775, 0.4797, 0.4948),
    30: (0.6673, 0.6187, 0.6200, 0.6218, 0.6135),
}
SCHEMES = {
    "l1-l2": {"method": "l1-l2"},
    **{
        name: {"method": "self-weighted", "weighting": name, "unit": 1}
        for name in ("inverse", "exp", "tanh")
    },
    "constant 0.5": {"method": "self-weighted", "weighting": 0.5},
    "exp, scale-free": {"method": "self-weighted"},
}


def trial(generator: Generator) -> Tensor:
    """`[sparsity, scheme]`."""
    matrix = problems.dct_matrix(100, 2000, refinement=20, generator=generator)
    x = torch.cat([problems.sparse_signals(1, 2000, k, 40, generator) for k in PRINTED])
    found = [sparse.solve(matrix, x @ matrix.T, **scheme, **DCA).x for scheme in SCHEMES.values()]
    return relative_error(torch.stack(found), x).T


if __name__ == "__main__":
    trials = arguments(__doc__, trials=100).parse_args().trials
    errors = repeat(trial, trials)
    rows = []
    for (k, printed), ours in zip(PRINTED.items(), errors.unbind(1), strict=True):
        beside = [*(f" ({value})" for value in printed), ""]
        rows.append([k, *(cell(e) + b for e, b in zip(ours.T, beside, strict=True))])
    gains = (errors[..., :1] - errors[..., 1:]).mean(1)
    rows.append(["mean gain", "", *map(cell, gains.T)])
    table(f"{trials} trials. The paper's are in brackets", ["k", *SCHEMES], rows)
