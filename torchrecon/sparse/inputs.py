"""Checks on arrays as they enter."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchrecon.errors import InputError

Array = Tensor | ArrayLike


def as_double(values: Array, name: str) -> Tensor:
    """Finite numbers as float64 or complex128. Coherent matrices need the digits."""
    if not isinstance(values, Tensor):
        # SciPy's sparse matrices, which is also how MATLAB's arrive, become dense.
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} holds {array.dtype}, not numbers.")
        dtype = np.complex128 if array.dtype.kind == "c" else np.float64
        values = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    tensor = values.detach().to(torch.promote_types(values.dtype, torch.float64)).resolve_conj()
    if not tensor.sum().isfinite() and (bad := int((~tensor.isfinite()).sum())):
        raise InputError(f"{name} has {bad} NaN or infinite values. Remove or replace them.")
    return tensor


def as_weights(values: Array, name: str, like: Tensor) -> Tensor:
    """A weight for each entry of `like`, `[batch, n]`, from one set or one for each problem."""
    weights = _for_each_entry(as_double(values, name), name, like)
    if weights.is_complex() or (weights < 0).any():
        raise InputError(f"{name} must hold real weights of 0 or more.")
    return weights


def as_support(values: Array, name: str, like: Tensor) -> Tensor:
    """A mask `[batch, n]`, from a mask or from zero-based indices into the flattened signal."""
    boolean = str(getattr(values, "dtype", "")).endswith("bool")
    marks, n = as_double(values, name), like.shape[1:].numel()
    if marks.is_complex():
        raise InputError(f"{name} is complex: give zero-based indices or a mask of 0 and 1.")
    # A mask has one non-zero value. So have the indices [5] and [0, 5], but they repeat nothing.
    two_valued = len(marks[marks != 0].unique()) <= 1 and bool((marks >= 0).all())
    repeats = marks.numel() > len(marks.unique())
    if boolean or (two_valued and (repeats or marks.numel() == n)):
        return _for_each_entry(marks, name, like) != 0
    if marks.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {tuple(marks.shape)}: give one list, or a mask.")
    indices = marks.flatten()
    if len(wrong := indices[(indices != indices.round()) | (indices < 0) | (indices >= n)]):
        hint = " MATLAB counts from 1: subtract 1." if wrong[0] == n else ""
        raise InputError(f"{name} holds {wrong[0]:g}, and indices run from 0 to {n - 1}.{hint}")
    mask = torch.zeros(len(like), n, dtype=torch.bool, device=like.device)
    return mask.index_fill(1, indices.long().to(like.device), True)


def _for_each_entry(values: Tensor, name: str, like: Tensor) -> Tensor:
    batch, n = len(like), like.shape[1:].numel()
    if values.squeeze().shape in (like[0].squeeze().shape, (n,)):
        return values.reshape(1, n).expand(batch, n).to(like.device)
    if values.shape == like.shape:
        return values.reshape(batch, n).to(like.device)
    raise InputError(
        f"{name} has shape {tuple(values.shape)}, and there are {n} unknowns: "
        "give a value for each."
    )
