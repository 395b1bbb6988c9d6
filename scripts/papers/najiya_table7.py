"""Najiya and Sastry (2022), Table 7: support and weights found from the data alone."""

from functools import partial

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
AS_PRINTED = {"method": "self-weighted", "energy": 0.9, "alike": 1}
# In the order of the paper's columns. The last is not in the paper.
SCHEMES = {
    "l1-l2": {"method": "l1-l2"},
    **{name: AS_PRINTED | {"weighting": name, "unit": 1} for name in ("inverse", "exp", "tanh")},
    "constant": AS_PRINTED | {"weighting": 0.5},
    "default": {"method": "self-weighted"},
}


def trial(generator: Generator, names: list[str]) -> Tensor:
    """`[sparsity, scheme]`."""
    matrix = problems.dct_matrix(100, 2000, refinement=20, generator=generator)
    x = torch.cat([problems.sparse_signals(1, 2000, k, 40, generator=generator) for k in PRINTED])
    found = [sparse.solve(matrix, x @ matrix.T, **SCHEMES[name], **DCA).x for name in names]
    return relative_error(torch.stack(found), x).T


if __name__ == "__main__":
    parser = arguments(__doc__, trials=100)
    others = list(SCHEMES)[1:]
    parser.add_argument("--schemes", nargs="+", choices=others, default=others)
    given = parser.parse_args()
    names = ["l1-l2", *given.schemes]
    errors = repeat(partial(trial, names=names), given.trials)
    rows = []
    for (k, printed), ours in zip(PRINTED.items(), errors.unbind(1), strict=True):
        beside = {name: f" ({value})" for name, value in zip(SCHEMES, printed, strict=False)}
        rows.append([k, *(cell(e) + beside.get(n, "") for n, e in zip(names, ours.T, strict=True))])
    gains = (errors[..., :1] - errors[..., 1:]).mean(1)
    rows.append(["mean gain", "", *map(cell, gains.T)])
    table(f"{given.trials} trials. The paper's are in brackets", ["k", *names], rows)
