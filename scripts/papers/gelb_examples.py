"""Gelb and Scarnati, Examples 1 to 4: Tables 2 and 3, and a picture like Figures 7, 8 and 10."""

from functools import partial
from pathlib import Path

import torch
from gelb_cases import Case, axis, example
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from trials import arguments, repeat, table

from torchrecon.sparse.joint.printed import first_reconstructions, printed
from torchrecon.sparse.joint.weights import inverse_weights
from torchrecon.sparse.methods.joint import vbjs

TABLE_2 = {1: ".0844 .0335 .0393 .4173 .1694", 2: ".0692 .0536 .0716 .3142 .0959"}
TABLE_3 = {1: ".1417 .0048 .0285 .3440 .4276", 2: ".0131 .0206 .0132 .3738 .1325"}
NEAR_JUMP = {1: 1.23, 2: -0.55}
NAMES = (
    "single",
    "l1 (3.6)",
    "l2 (3.6)",
    "l1 (3.8)",
    "l2 (3.8)",
    "best single",
    "default",
    "default, p = 2",
)
# The best single measurement is picked with the truth in hand, as is its μ among these.
MUS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
ITERATIONS = 500


def solutions(case: Case) -> Tensor:
    """One for each of `NAMES`."""
    given, first, order = case.measurements, case.first(), case.order
    solve = partial(printed, given, first, order=order, iterations=ITERATIONS)
    results = [solve(p) for p in (1, 2)]
    results += [solve(p, weighting=inverse_weights, mu=10) for p in (1, 2)]
    best = given.pooled([case.false + int(case.error(first[case.false :]).argmin())])
    singles = torch.cat([first, *(first_reconstructions(best, mu, order) for mu in MUS)])
    return torch.cat(
        [
            first[results[0].kept[0], None],
            *(result.x for result in results),
            singles[case.error(singles).argmin(), None],
            *(vbjs(given, p, order, iterations=ITERATIONS).x for p in (1, 2)),
        ]
    )


def draw(shown: dict[int, tuple[Tensor, Tensor]], path: Path) -> None:
    figure = Figure((9, 7.5), dpi=80, layout="constrained")
    for row, (number, (truth, found)) in zip(figure.subplots(4, 4), shown.items(), strict=True):
        for axes, name in zip(row, ("best single", "l1 (3.6)", "l2 (3.6)", "default"), strict=True):
            x = found[NAMES.index(name)]
            if truth.ndim == 1:
                axes.plot(truth, color="0.7", lw=3)
                axes.plot(x, color="black", lw=0.8)
            else:
                axes.imshow(x, "gray", vmin=truth.min(), vmax=truth.max())
            axes.set_title(f"Example {number}: {name}", fontsize=10)
            axes.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, format="png")
    Image.open(path).convert("L").quantize(32).save(path, format="png", optimize=True)


def main() -> None:
    parser = arguments(__doc__, trials=10, picture="gelb-examples.png")
    parser.add_argument("--image-trials", type=int, default=1, help="for Examples 3 and 4")
    given = parser.parse_args()
    shown: dict[int, tuple[Tensor, Tensor]] = {}

    def trial(number: int, rng: torch.Generator) -> Tensor:
        case = example(rng, number)
        found = solutions(case)
        shown.setdefault(number, (case.truth, found))
        at = (axis(number) - NEAR_JUMP.get(number, 0)).abs().argmin()
        return torch.stack([case.error(found), (found - case.truth).flatten(1)[:, at].abs()])

    counts = {n: given.trials if n < 3 else given.image_trials for n in (1, 2, 3, 4)}
    errors = {n: repeat(partial(trial, n), count).mean(0) for n, count in counts.items()}
    for title, part, paper, numbers in (
        ("Table 2: relative error", 0, TABLE_2, errors),
        ("Table 3: absolute error beside a jump", 1, TABLE_3, NEAR_JUMP),
    ):
        rows = []
        for number in numbers:
            rows.append([number, *(f"{error:.4f}" for error in errors[number][part])])
            if number in paper:
                rows.append([f"{number}, paper", *paper[number].split(), "", "", ""])
        table(title, ["example", *NAMES], rows)
    draw(shown, given.output)


if __name__ == "__main__":
    main()
