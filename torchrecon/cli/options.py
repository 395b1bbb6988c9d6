"""Options that more than one command takes."""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchrecon.errors import InputError
from torchrecon.mri.methods import ALL_METHODS


def option(*flags: str, help: str, metavar: str = "", panel: str | None = None) -> Any:
    """An option whose help says its default in words. Without a `metavar` it takes no value."""
    return typer.Option(
        *flags, help=help, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def _setting(*flags: str, help: str, metavar: str) -> Any:
    return option(*flags, help=help, metavar=metavar, panel="Method (none of this is needed)")


_METHODS = "; ".join(f"{name}: {method.summary}" for name, method in ALL_METHODS.items())

Method = Annotated[
    str, _setting(metavar="NAME", help=f"auto (default): the best for what is given; {_METHODS}.")
]
Lambda = Annotated[
    float | None,
    _setting("--lambda", metavar="L", help="The penalty's weight, in units of the noise."),
]
Weight = Annotated[
    str | None,
    _setting(metavar="W", help="l1-l2: the cost of an edge on the support: auto, or 0 to 1."),
]
Nu = Annotated[float | None, _setting("--nu", metavar="NU", help="l1-l2: the share of l2, 0 to 1.")]
Form = Annotated[
    str | None,
    _setting(
        "--form",
        metavar="FORM",
        help="printed, as in the papers; or per-pixel for l1-l2, pooled for vbjs.",
    ),
]
Trust = Annotated[
    str | None, _setting(metavar="T", help="guided: trust in the prior's values: auto, or 0 to 1.")
]
P = Annotated[int | None, _setting("--p", metavar="P", help="vbjs: the norm, 1 (default) or 2.")]
Order = Annotated[
    int | None, _setting(metavar="M", help="vbjs, l21: the order of differences (default 1).")
]
Iterations = Annotated[int | None, _setting(metavar="N", help="Stop after at most this many.")]

Pattern = Annotated[
    str | None, option(metavar="NAME", help="radial (default), spokes, golden, cartesian, poisson.")
]
Accel = Annotated[float | None, option(metavar="R", help="Measure 1/R of k-space (default 4).")]
Noise = Annotated[
    float, option(metavar="SIGMA", help="Noise in each part, as a share of the image's maximum.")
]
Phase = Annotated[bool, option("--phase", help="Give the image a smooth random phase.")]
Slices = Annotated[str | None, option(metavar="A:B", help="Only slices A to B - 1, from zero.")]
Seed = Annotated[int, option(metavar="S", help="For the pattern, the phase and the noise.")]

Mask = Annotated[Path | None, option(metavar="FILE", help="Non-zero where k-space is measured.")]
Axes = Annotated[
    str | None, option(metavar="ORDER", help="A bare array's slice, coil, H, W axes: shw, hwc, ...")
]
Maps = Annotated[Path | None, option(metavar="FILE", help="Coil maps, in place of estimated ones.")]
Trajectory = Annotated[
    Path | None, option(metavar="FILE", help="Where off-grid samples lie, in any usual unit.")
]
Size = Annotated[tuple[int, int] | None, option(metavar="H W", help="The output's slice size.")]
Changes = Annotated[
    Path | None, option(metavar="MASK", help="For scoring: non-zero where something changed.")
]
Aligned = Annotated[bool, option("--aligned", help="The prior needs no registration.")]
Complex = Annotated[bool, option("--complex", help="Keep the phase in the output.")]
Device = Annotated[str, option(metavar="D", help="auto (default), cpu, cuda or cuda:N.")]
Json = Annotated[bool, option("--json", help="Print JSON.")]


def parse_slices(text: str | None) -> slice | None:
    """`A:B` as in Python, or `A` alone for one slice."""
    if text is None:
        return None
    try:
        if ":" not in text:
            return slice(int(text), int(text) + 1 or None)
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(f"--slices takes A:B, as in 20:30, not '{text}'.") from None
    return slice(start, stop)


def number_or_auto(text: str | None) -> float | str | None:
    """A number where `text` is one. `reconstruct` refuses any other word than `auto`."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return str(text).lower()
