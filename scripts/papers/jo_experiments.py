"""Jo, section 4.3: power-law signals of length 256, recovered exactly or approximated in noise."""

import math
from functools import cache

import torch
from torch import Tensor
from trials import arguments, plot, say, standard_error, table

from torchrecon import sparse
from torchrecon.sparse import problems

LENGTH = 256
RECOVERED = 1e-4
# The paper does not give its noise.
NOISE = 0.01
# The share of the true support that the partly wrong weights miss.
WRONG = 0.2
GREEDY = ("IHWT", "IHWT, exact", "IHWT, unit step", "IHWT, 20% wrong", "IHT", "CoSaMP", "OMP")
CONVEX = ("l1", "weighted l1")
SWEEPS = {"s": (5, 15, 25, 35, 50, 65, 80, 100), "m": (10, 20, 30, 40, 50, 60, 80, 100)}
LABELS = {"s": "sparsity s, at m = 128", "m": "measurements m, at s = 25"}


def settings(name: str, s: int) -> dict[str, object]:
    weights = torch.tensor([1.0] * s + [3.0] * s + [10.0] * LENGTH)[:LENGTH]
    # Every fifth entry of the support trades its weight with one from the next block. The
    # budget is then what the true support costs, just as the other methods are told s.
    missed = torch.arange(round(1 / WRONG) - 1, s, round(1 / WRONG))
    wrong = weights.index_fill(0, missed, 3).index_fill(0, missed + s, 1)
    ihwt = {"method": "ihwt", "weights": weights, "sparsity": s}
    return {
        "IHWT": ihwt,
        "IHWT, exact": ihwt | {"projection": "exact"},
        "IHWT, unit step": ihwt | {"step": "unit"},
        "IHWT, 20% wrong": ihwt | {"weights": wrong, "sparsity": int(wrong[:s].square().sum())},
        "IHT": {"method": "iht", "sparsity": s},
        "CoSaMP": {"method": "cosamp", "sparsity": s},
        "OMP": {"method": "omp", "sparsity": s},
        "l1": {"method": "basis-pursuit"},
        "weighted l1": {"method": "basis-pursuit", "weights": weights},
    }[name]


@cache
def scores(names: tuple[str, ...], m: int, s: int, noisy: bool, trials: int) -> Tensor:
    """`[trial, method]`: success, or with noise the error over the noise's norm."""
    say(f"m = {m}, s = {s}")
    generator = torch.Generator().manual_seed(0)
    x = problems.power_law_signals(trials, LENGTH, None if noisy else s, generator=generator)
    matrices = problems.gaussian_matrix(trials, m, LENGTH, generator=generator)
    noise = noisy * NOISE * torch.randn(trials, m, generator=generator)
    data, best = (matrices @ x[..., None])[..., 0] + noise, x * (torch.arange(LENGTH) < s)
    columns = []
    for name in names:
        error = torch.full((trials,), math.nan, dtype=torch.float64)
        if s <= m or name not in ("IHT", "CoSaMP", "OMP"):
            error = (sparse.solve(matrices, data, **settings(name, s)).x - best).norm(dim=1)
        columns.append(error / noise.norm(dim=1) if noisy else (error <= RECOVERED).double())
    return torch.stack(columns, 1)


def main(description: str | None, figure: int, sweep: str, shown: str) -> None:
    """`shown` is "share recovered", "mean error" or "deviation of the error"."""
    noisy = shown != "share recovered"
    offered = GREEDY if noisy else GREEDY + CONVEX
    parser = arguments(description, trials=200, picture=f"jo_figure{figure}.png")
    parser.add_argument("--at", type=int, nargs="+", default=SWEEPS[sweep], help=LABELS[sweep])
    parser.add_argument("--methods", nargs="+", choices=offered, default=offered)
    given = parser.parse_args()
    names, trials = tuple(given.methods), given.trials
    sizes = [(128, value) if sweep == "s" else (value, 25) for value in given.at]
    samples = torch.stack([scores(names, m, s, noisy, trials) for m, s in sizes], 2)
    values, errors = samples.mean(0), standard_error(samples)
    if shown == "deviation of the error":
        values = samples.std(0)
        errors = standard_error((samples - samples.mean(0)) ** 2) / (2 * values)
    curves = dict(zip(names, zip(values, errors, strict=True), strict=True))
    rows = [
        [name, *("-" if v.isnan() else f"{v:.2f} ± {e:.2f}" for v, e in zip(*curve, strict=True))]
        for name, curve in curves.items()
    ]
    title = f"Figure {figure}, {trials} trials"
    table(f"{title}: {shown}", [sweep, *map(str, given.at)], rows)
    plot(given.output, {title: curves}, given.at, (LABELS[sweep], shown), log=noisy)
