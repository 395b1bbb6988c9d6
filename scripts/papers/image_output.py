"""Tables and figures of the image experiments."""

import argparse
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

from image_cases import Case
from image_methods import RESULTS, Result, compare
from matplotlib.figure import Figure
from PIL import Image


def print_table(cases: Sequence[Case], paper: Mapping[str, Sequence[str]]) -> None:
    """A Markdown table with a row for each method: the paper's SSIM, then our scores."""
    results = [compare(case) for case in cases]
    columns = [["", *results[0]]]
    columns += [[f"paper: {name}", *values] for name, values in paper.items()]
    for case, result in zip(cases, results, strict=True):
        title = f"{case.name}, {case.lines} lines ({case.scan.sampled():.1%})"
        columns.append([title, *map(_cell, result.values())])
    header, *rows = zip_longest(*columns, fillvalue="")
    print("The paper gives SSIM. Ours are SSIM / PSNR in dB / change kept.\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")


def _cell(result: Result) -> str:
    scores = result.scores
    cell = f"{scores.ssim:.4f} / {scores.psnr:.1f} / {scores.change_kept:z.2f}"
    return f"{cell} ({result.setting})" if result.setting else cell


def figure_command(description: str | None, case: Case, name: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("-o", "--output", type=Path, default=RESULTS / name, help="the PNG")
    path = parser.parse_args().output
    draw(case, compare(case), path)
    print(f"Wrote {path}")


def draw(case: Case, results: Mapping[str, Result], path: Path) -> None:
    """The truth and every result on one grey scale, each with the change enlarged in a corner."""
    panels = {"new image\n": case.truth}
    for name, result in results.items():
        setting = f" ({result.setting})" if result.setting else ""
        scores = f"SSIM {result.scores.ssim:.4f}, change kept {result.scores.change_kept:z.2f}"
        panels[f"{name}{setting}\n{scores}"] = result.image
    changed = case.view(case.changes.numpy())
    # Enlarge around the lowest changed pixel: where there are two lesions, that picks one.
    row, column = (int(index[-1]) for index in changed.nonzero())
    near = slice(row - 20, row + 10), slice(column - 16, column + 14)
    height, width = changed.shape
    figure = Figure((10.4, 3 * (2.5 * height / width + 0.4)), dpi=90, layout="constrained")
    style = {"cmap": "gray", "vmin": 0, "vmax": float(case.truth.max())}
    for axes, (title, image) in zip(figure.subplots(3, 4).flat, panels.items(), strict=True):
        shown = case.view(image.numpy())
        axes.imshow(shown, **style)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
        inset = axes.inset_axes((0.68, 0, 0.32, 0.32), xticks=[], yticks=[], anchor="SE")
        inset.imshow(shown[near], **style)
        inset.spines[:].set_color("white")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, format="png")
    # 64 greys look the same, in a fraction of the space.
    greys = Image.open(path).convert("L").point(lambda grey: round(grey * 63 / 255) * 255 // 63)
    greys.save(path, format="png", optimize=True)
