"""Bare arrays, which do not say what they are: `.npy`, `.npz`, `.mat` and `.cfl`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io import cfl, named
from torchrecon.io.axes import arrange, holds_pairs
from torchrecon.io.stored import Stored
from torchrecon.io.table import BART, MATLAB, input_format
from torchrecon.mri.image import Image
from torchrecon.mri.scan import Scan


def open_arrays(path: Path) -> dict[str, Stored]:
    kind = input_format(path)
    if kind.open_arrays is None:
        raise InputError(f"{path} is not a bare array: use .npy, .npz, .mat or .cfl.")
    return kind.open_arrays(named.split_name(path)[0])


def read(path: Path, preferences: Sequence[named.Preference]) -> np.ndarray:
    if input_format(path) is BART:
        return cfl.read_array(path)
    arrays = open_arrays(path)
    return arrays[named.choose(arrays, path, preferences)].load()


def read_image(path: Path) -> Image:
    voxels = read(path, named.IMAGE)
    # MATLAB's users keep H and W first, and then slices and volumes, which are fewer.
    slices_last = voxels.ndim > 2 and max(voxels.shape[2:]) < min(voxels.shape[:2])
    if slices_last and input_format(path) is MATLAB:
        voxels = voxels.T.swapaxes(-1, -2)
    return Image(voxels, name=str(path))


def read_scan(path: Path, axes: str | None) -> Scan:
    arrays = open_arrays(path)
    kspace = arrays[named.choose(arrays, path, named.KSPACE)]
    return Scan(arrange(kspace, axes, str(path)), name=str(path))


def read_maps(path: Path, coils: int) -> np.ndarray:
    if input_format(path) is BART:
        return cfl.read_maps(path)
    arrays = open_arrays(path)
    stored = arrays[named.choose(arrays, path, named.KSPACE)]
    maps = (stored.paired() if holds_pairs(stored) and len(stored.shape) > 3 else stored).load()
    # As MATLAB's users keep them: H, W, coil, and then the set or the slice.
    if maps.ndim in (3, 4) and maps.shape[2] == coils != maps.shape[-3]:
        return np.moveaxis(maps, (0, 1, 2), (-2, -1, -3))
    return maps


def left_out(path: Path, used: Sequence[object]) -> list[str]:
    """A warning about arrays that lie beside the k-space, and that no option in `used` names."""
    file, name = named.split_name(path)
    if name is not None or input_format(path).open_arrays is None or file.suffix.lower() == ".npy":
        return []
    arrays = open_arrays(path)
    taken = {named.choose(arrays, path, named.KSPACE)}
    taken |= {
        named.split_name(Path(other))[1] or "" for other in used if isinstance(other, str | Path)
    }
    rest = {key: array for key, array in arrays.items() if key not in taken and array.size > 3}
    if not rest:
        return []
    return [
        f"{file} also holds {named.listing(rest)}, not read. --mask, --maps and --trajectory "
        f"take names such as {file}:{next(iter(rest))}."
    ]
