"""What the experiments on sparse vectors share: seeded trials, standard errors, tables, plots."""

import argparse
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Generator, Tensor

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from harness import count, say, table

__all__ = [
    "arguments",
    "cell",
    "plot",
    "relative_error",
    "repeat",
    "say",
    "standard_error",
    "table",
]


def arguments(description: str | None, trials: int, picture: str = "") -> argparse.ArgumentParser:
    """A parser with `--trials`, whose default is the paper's, and for a figure `--output`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--trials", type=count, default=trials, help=f"default {trials}")
    if picture:
        parser.add_argument("-o", "--output", type=Path, default=picture, help=f"default {picture}")
    return parser


def repeat(trial: Callable[[Generator], Tensor], trials: int) -> Tensor:
    """`[trials, ...]`. Trial `i` has the seed `i`, so a longer run extends a shorter one."""
    results = []
    for seed in range(trials):
        results.append(trial(torch.Generator().manual_seed(seed)))
        say(f"trial {seed + 1} of {trials}")
    return torch.stack(results)


def relative_error(x: Tensor, truth: Tensor) -> Tensor:
    return (x - truth).norm(dim=-1) / truth.norm(dim=-1)


def standard_error(samples: Tensor) -> Tensor:
    """Of the mean over the first axis."""
    return samples.std(0) / math.sqrt(len(samples))


def cell(samples: Tensor) -> str:
    """The mean and its standard error."""
    mean, error = float(samples.mean()), float(standard_error(samples))
    if math.isnan(mean):
        return "-"
    return f"{mean:.1e} ± {error:.0e}" if 0 < abs(mean) < 0.005 else f"{mean:.3f} ± {error:.3f}"


def plot(
    path: Path,
    panels: Mapping[str, Mapping[str, tuple[Tensor, Tensor]]],
    at: Sequence[int],
    labels: tuple[str, str],
    log: bool = False,
) -> None:
    """A panel for each title, with a curve of values and their standard errors for each name."""
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure((2.6 + 3.8 * len(panels), 3), dpi=90, layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for i, (name, (values, errors)) in enumerate(curves.items()):
            style = {"marker": "osv^D<>pPX*"[i], "color": f"C{i}" if i < 10 else "black"}
            axes.errorbar(at, values, errors, label=name, ms=4, lw=1.2, elinewidth=0.6, **style)
        axes.set(title=title, xlabel=labels[0], yscale="log" if log else "linear")
        axes.spines[["top", "right"]].set_visible(False)
    row[0].set_ylabel(labels[1])
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    if path.suffix == ".png":
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
    say(f"Wrote {path}.")
