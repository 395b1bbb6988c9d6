"""Telling the axes of a bare k-space array apart."""

import numpy as np

from torchrecon.errors import InputError

ORDER = "schw"


def arrange(array: np.ndarray, axes: str | None, name: str) -> np.ndarray:
    """`array` as `[slice, coil, H, W]`. `axes` names its axes, with letters from `schw`."""
    axes = None if axes is None else axes.lower()
    paired = array.dtype.kind in "iuf" and array.ndim > 2 and array.shape[-1] == 2
    if paired and (axes is None or len(axes) < array.ndim):
        array = array[..., 0] + 1j * array[..., 1]
    if array.dtype.kind in "biuf":
        raise InputError(
            f"{name} is real, so it looks like an image, and k-space is needed. "
            "`torchrecon simulate` makes k-space from an image."
        )
    if axes is None:
        array, axes = _evident(array, name)
    if len(set(axes)) != len(axes) or not {"h", "w"} <= set(axes) <= set(ORDER):
        raise InputError(f"--axes {axes} must name h and w, and may name s and c, each once.")
    if len(axes) != array.ndim:
        raise InputError(
            f"{name} has shape {array.shape}, but --axes {axes} names {len(axes)} axes."
        )
    axes += "".join(letter for letter in ORDER if letter not in axes)
    padded = array.reshape(*array.shape, *[1] * (len(ORDER) - array.ndim))
    return padded.transpose([axes.index(letter) for letter in ORDER])


def _evident(array: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """The order of axes, where the shape leaves no doubt."""
    shape = array.shape
    if array.squeeze().ndim == 2:
        return array.squeeze(), "hw"
    if array.ndim == 3:
        count = min(shape)
        coils, slices = (
            "hw"[: shape.index(count)] + letter + "hw"[shape.index(count) :] for letter in "cs"
        )
        raise InputError(
            f"{name} has shape {shape}: are these {count} coils or {count} slices? "
            f"Pass --axes {coils} or --axes {slices}."
        )
    if array.ndim != 4:
        raise InputError(f"{name} has shape {shape}; k-space has 2 to 4 axes.")
    # An image side is hardly ever shorter than the list of coils, or than 16.
    if min(shape[2:]) < max(shape[1], min(16, shape[0])):
        raise InputError(
            f"{name} has shape {shape}, which does not look like (slice, coil, H, W). "
            "Name its axes, as in --axes hwsc."
        )
    return array, ORDER
