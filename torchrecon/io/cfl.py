"""BART's pair of files: column-major complex64 in `.cfl`, and its 16 sides in `.hdr`."""

import math
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import check_promise, reading, writing
from torchrecon.mri.image import Image
from torchrecon.mri.scan import Scan

AXES = 16
COIL, ECHO, SLICE = 3, 5, 13


def pair(path: Path) -> tuple[Path, Path]:
    """The data and the header, from the name of either or from their bare stem."""
    named = path.suffix.lower() in (".cfl", ".hdr")
    stem = path.stem if named else path.name
    upper = path.suffix.isupper() if named else path.with_name(f"{stem}.CFL").exists()
    data, header = (".CFL", ".HDR") if upper else (".cfl", ".hdr")
    return path.with_name(stem + data), path.with_name(stem + header)


def read_array(path: Path) -> np.ndarray:
    """All 16 axes, in BART's order."""
    data, header = pair(path)
    with reading(header, "BART header"):
        lines = [line.strip() for line in header.read_text("utf-8-sig", "replace").splitlines()]
        first = lines.index("# Dimensions") + 1 if "# Dimensions" in lines else 0
        line = next(line for line in lines[first:] if line and not line.startswith("#"))
        shape = [int(side) for side in line.split()]
    if any(side != 1 for side in shape[AXES:]):
        raise InputError(f"{header} lists more than {AXES} axes.")
    with reading(data, "BART"):
        check_promise(data, shape, 8, data.stat().st_size)
        if data.stat().st_size > 8 * math.prod(shape):
            raise InputError(f"{data} is longer than {header} says: they do not belong together.")
        return np.fromfile(data, "<c8").reshape((shape + [1] * AXES)[:AXES], order="F")


def write_array(array: np.ndarray, path: Path) -> None:
    data, header = pair(path)
    sides = " ".join(str(side) for side in (*array.shape, *[1] * (AXES - array.ndim)))
    with writing(header) as partial_header, writing(data) as partial_data:
        partial_data.write_bytes(array.astype("<c8").tobytes(order="F"))
        partial_header.write_text(f"# Dimensions\n{sides}\n")


def read_image(path: Path) -> Image:
    array = read_array(path)
    if all(side > 1 for side in array.shape[:3]):
        voxels = _gather(array, (ECHO, 2, 0, 1), path)
    else:
        voxels = _gather(array, (ECHO, SLICE, *_plane(array)), path)
    return Image(voxels if voxels.imag.any() else voxels.real, name=str(path))


def write_image(image: Image, path: Path) -> None:
    voxels = image.data.cpu().numpy().reshape(-1, *image.grid.shape, *[1] * (AXES - 4))
    write_array(np.moveaxis(voxels, (0, 1, 2, 3), (ECHO, SLICE, 0, 1)), path)


def read_scan(path: Path) -> Scan:
    array = read_array(path)
    return Scan(_gather(array, (SLICE, COIL, *_plane(array)), path), name=str(path))


def _plane(array: np.ndarray) -> tuple[int, int]:
    """The two of the first three axes that a slice lies on."""
    return (1, 2) if array.shape[0] == 1 else (0, 2) if array.shape[1] == 1 else (0, 1)


def _gather(array: np.ndarray, axes: tuple[int, ...], path: Path) -> np.ndarray:
    """Only these axes, in this order. All others must have length 1."""
    for axis, side in enumerate(array.shape):
        if side > 1 and axis not in axes:
            raise InputError(
                f"{path} has {side} entries on BART's axis {axis}, which has no meaning here. "
                f"Pick one with `bart slice {axis} 0`."
            )
    return np.moveaxis(array, axes, range(len(axes))).reshape([array.shape[a] for a in axes])
