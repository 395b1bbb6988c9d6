"""One way to call every method: check, scale, solve, and scale back."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.operators import LinearOperator, Matrix
from torchrecon.solvers import Record, Solution
from torchrecon.solvers.dwindling import take
from torchrecon.sparse.inputs import Array, as_double, as_support, as_weights
from torchrecon.sparse.joint.measurements import Measurements
from torchrecon.sparse.methods import JOINT_METHODS, METHODS
from torchrecon.sparse.settings import check_settings
from torchrecon.sparse.system import System

# Najiya and Sastry's best weights for a support that is half to three quarters right lie
# between 0.1 and 0.4.
SUPPORT_WEIGHT = 0.3
# Some methods hold an m × m matrix for each problem. Together these stay under 32 MB.
CHUNK_VALUES = 2**22
NAMES = {
    "matrix": "the matrix",
    "data": "the data",
    "support": "the support",
    "weights": "the weights",
}


def solve(
    matrix: LinearOperator | Array,
    data: Array,
    method: str = "l1-l2",
    *,
    device: str | torch.device | None = None,
    names: Mapping[str, str] | None = None,
    **settings: Any,
) -> Solution:
    """Find a sparse `x` with `matrix @ x ≈ data`, by one of `METHODS`.

    `matrix` is `[m, n]`, or `[batch, m, n]` for one in each problem, and `data` is `[m]` or
    `[batch, m]`. `x` is then `[n]` or `[batch, n]`, in double precision. With an operator in the
    matrix's place, `data` is `[batch, ...]` and `x` has the shape of the operator's input.

    `vbjs` and `l21` take the batch as measurements of one signal, and `x` is that signal.

    `settings` are the keyword arguments of the method's function. `weights` has one for each
    entry. In its place a `support` (zero-based indices or a mask) gets `weight`, and the other
    entries 1. Weights and masks may differ from problem to problem.

    It computes on `device`, or where `data` lives. `names` says what errors call the arrays.
    """
    names = NAMES | dict(names or {})
    settings = {key: value for key, value in settings.items() if value is not None}
    check_settings(method, settings)
    measured = as_double(data, names["data"])
    if measured.numel() == 0 or measured.ndim == 0:
        raise InputError(f"{names['data']} has shape {tuple(measured.shape)}: give a vector.")
    if device is not None:
        measured = measured.to(choose_device(device))
    single = measured.ndim == 1
    measured = measured[None] if single else measured
    operator = _operator(matrix, measured, names)
    like = _unknowns(operator, measured, names)

    if method in JOINT_METHODS:
        if len(measured) < 2:
            raise InputError(
                f"{names['data']} holds one measurement, and {method} needs several: "
                "add the others, or use --method l1."
            )
        solution = JOINT_METHODS[method].load()(Measurements(operator, measured), **settings)
        return replace(solution, x=solution.x[0], state=())
    if "weights" in settings:
        settings["weights"] = as_weights(settings["weights"], names["weights"], like)
    if "support" in settings:
        support = as_support(settings.pop("support"), names["support"], like)
        ones = torch.ones_like(support, dtype=torch.float64)
        settings["weights"] = ones.masked_fill(support, settings.pop("weight", SUPPORT_WEIGHT))

    system = System.of(operator, measured)
    solution = _in_chunks(METHODS[method].load(), system, settings)
    x = (system.unit * solution.x).reshape(like.shape)
    return replace(solution, x=x[0] if single else x, state=())


def _in_chunks(
    method: Callable[..., Solution], system: System, settings: Mapping[str, Any]
) -> Solution:
    size = max(1, CHUNK_VALUES // (system.shape[0] * min(system.shape)))
    if system.matrix is None or len(system.data) <= size:
        return method(system, **settings)
    parts = [
        method(take(system, rows), **{key: take(value, rows) for key, value in settings.items()})
        for rows in torch.arange(len(system.data), device=system.data.device).split(size)
    ]
    history = []
    for i, longest in enumerate(max(parts, key=lambda part: len(part.history)).history):
        records = [part.history[min(i, len(part.history) - 1)] for part in parts]
        objectives = [record.objective for record in records if record.objective is not None]
        residual = torch.cat([record.residual for record in records])
        objective = torch.cat(objectives) if objectives else None
        history.append(Record(longest.iteration, residual, objective))
    x, iterations, converged = (
        torch.cat([getattr(part, name) for part in parts])
        for name in ("x", "iterations", "converged")
    )
    return Solution(x, iterations, converged, tuple(history))


def _operator(
    given: LinearOperator | Array, data: Tensor, names: Mapping[str, str]
) -> LinearOperator:
    if isinstance(given, Matrix) and data.ndim == 2:
        given = given.matrix
    if isinstance(given, LinearOperator):
        elsewhere = any(buffer.device != data.device for buffer in given.buffers())
        return deepcopy(given).to(data.device) if elsewhere else given
    name = names["matrix"]
    matrix = as_double(given, name).to(data.device)
    if matrix.ndim not in (2, 3) or matrix.numel() == 0:
        raise InputError(f"{name} has shape {tuple(matrix.shape)}: give rows and columns.")
    if data.ndim != 2 or data.shape[1] != matrix.shape[-2]:
        raise InputError(
            f"{names['data']} has shape {tuple(data.squeeze(0).shape)}, and {name} has "
            f"{matrix.shape[-2]} rows: give the data as [m] or [batch, m], a value for each row."
        )
    if matrix.ndim == 3 and len(matrix) != len(data):
        raise InputError(
            f"{name} holds {len(matrix)} matrices, and {names['data']} {len(data)} problems: "
            "give one matrix, or one for each."
        )
    if not matrix.flatten(-2).any(-1).all():
        raise InputError(f"{name} is all zero, so it measures nothing.")
    return Matrix(matrix.to(torch.promote_types(matrix.dtype, data.dtype)))


def _unknowns(operator: LinearOperator, data: Tensor, names: Mapping[str, str]) -> Tensor:
    """A tensor with the shape of `x`."""
    misfit = f"{names['data']} has shape {tuple(data.shape)}, which the operator does not give"
    try:
        like = operator.adjoint(data)
        fits = len(like) == len(data) and operator(like).shape == data.shape
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{misfit} ({str(error).splitlines()[0]}).") from error
    if not fits:
        raise InputError(f"{misfit}: its first axis must be the batch.")
    return like
