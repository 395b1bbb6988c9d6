"""`torchrecon solve`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchrecon import sparse
from torchrecon.cli import console, options
from torchrecon.cli.options import option
from torchrecon.errors import InputError
from torchrecon.sparse.methods import ALL_METHODS

if TYPE_CHECKING:
    import numpy as np

_METHODS = "; ".join(f"{name}: {method.summary}" for name, method in ALL_METHODS.items())


def _tuning(metavar: str, help: str, *flags: str) -> Any:
    return option(*flags, metavar=metavar, help=help, panel="Tuning")


def solve(
    matrix: Annotated[Path, typer.Argument(metavar="MATRIX", help=".npy, .mat, CSV or text.")],
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A column for each problem.")],
    output: Annotated[Path, option("-o", "--output", metavar="X", help=".npy, .csv or .txt.")],
    method: Annotated[str, option(metavar="NAME", help=f"Default l1-l2. {_METHODS}.")] = "l1-l2",
    support: Annotated[
        Path | None, option(metavar="FILE", help="Likely non-zeros: indices from 0, or a mask.")
    ] = None,
    weight: Annotated[
        float | None, option(metavar="W", help="The penalty on the support, 0 to 1 (default 0.3).")
    ] = None,
    weights: Annotated[Path | None, option(metavar="FILE", help="One for each unknown.")] = None,
    sparsity: Annotated[
        int | None, option(metavar="S", help="Non-zeros; for ihwt, their squared weights' sum.")
    ] = None,
    lam: Annotated[
        float | None,
        _tuning("L", "Share of max |A'b|: 1e-6 by default, about 0.01 for noisy data.", "--lambda"),
    ] = None,
    nu: Annotated[float | None, _tuning("NU", "l1-l2: the share of l2, 0 to 1.", "--nu")] = None,
    p: Annotated[
        float | None, _tuning("P", "irls: the exponent, 0 to 1. vbjs: the norm, 1 or 2.", "--p")
    ] = None,
    order: Annotated[
        int | None,
        _tuning("M", "vbjs, l21: 0 (default) for a sparse x, or the order of its edges."),
    ] = None,
    form: Annotated[
        str | None, _tuning("NAME", "vbjs: pooled, printed or inverse-variance.")
    ] = None,
    step: Annotated[str | None, _tuning("NAME", "iht, ihwt: normalised or unit.")] = None,
    projection: Annotated[str | None, _tuning("NAME", "ihwt: surrogate or exact.")] = None,
    weighting: Annotated[
        str | None, _tuning("NAME", "self-weighted: exp, inverse or tanh.")
    ] = None,
    solver: Annotated[str | None, _tuning("NAME", "auto, admm or interior-point.")] = None,
    iterations: Annotated[int | None, _tuning("N", "Stop after at most this many.")] = None,
    device: options.Device = "auto",
) -> None:
    """Find a sparse x with MATRIX x = DATA."""
    from torchrecon.io import delimited, formats, npy
    from torchrecon.sparse.joint.printed import JointSolution

    files = {"matrix": matrix, "data": data, "support": support, "weights": weights}
    if output.suffix.lower() not in (".npy", *delimited.EXTENSIONS):
        raise InputError(f"{output} is no name for a solution: end it in .npy, .csv or .txt.")
    formats.check_outputs([output], files.values())
    a = _read(matrix)
    if a.ndim != 2:
        raise InputError(f"{matrix} has shape {a.shape}: a matrix has rows and columns.")
    result = sparse.solve(
        a,
        _measurements(data, matrix, len(a)),
        method,
        support=None if support is None else _read(support).T,
        weight=weight,
        weights=None if weights is None else _read(weights).T,
        sparsity=sparsity,
        lam=lam,
        nu=nu,
        p=p,
        order=order,
        form=form,
        step=step,
        projection=projection,
        weighting=weighting,
        solver=solver,
        iterations=iterations,
        device=device,
        names={key: str(path) for key, path in files.items()},
    )
    if late := int((~result.converged).sum()):
        which = f" on {late} of {len(result.converged)} columns" if result.x.ndim > 1 else ""
        console.warn([f"{method} did not converge{which}: raise --iterations, or change --method."])
    if isinstance(result, JointSolution):
        console.say(f"Used columns {', '.join(map(str, result.kept))}, counted from 0.")
    write = npy.write_array if output.suffix.lower() == ".npy" else delimited.write_numbers
    write(result.x.cpu().numpy().T, output)
    console.say(f"Wrote {output}: {method}, {int(result.iterations.max())} iterations.")


def _read(path: Path) -> np.ndarray:
    from torchrecon.io import delimited, formats

    if path.suffix.lower() in ("", *delimited.EXTENSIONS):
        return delimited.read_numbers(path)
    if not re.search(r"\.(npy|npz|mat)(:.+)?$", path.name, re.IGNORECASE):
        raise InputError(f"{path} is no matrix file: save it as .npy, .npz, .mat, .csv or .txt.")
    return formats.read_array(path)


def _measurements(path: Path, matrix: Path, rows: int) -> np.ndarray:
    """`[m]` from one row or column, and `[batch, m]` from several columns."""
    values = _read(path)
    if values.size == rows and values.squeeze().ndim <= 1:
        return values.reshape(rows)
    if values.ndim == 2 and len(values) == rows:
        return values.T
    raise InputError(
        f"{path} has shape {values.shape}, and {matrix} has {rows} rows: give a column of "
        f"{rows} values for each problem, or transpose the one that is the wrong way round."
    )
