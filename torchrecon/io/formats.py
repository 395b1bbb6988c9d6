"""The table of file formats, and the functions that choose from it by extension."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io import cfl, mat, named, nifti, npy, picture, scan_file
from torchrecon.io.axes import arrange
from torchrecon.io.files import PathLike
from torchrecon.io.stored import Stored
from torchrecon.mri.geometry import moved
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.scan import Scan
from torchrecon.mri.tensors import Array
from torchrecon.mri.trajectory import as_trajectory


@dataclass(frozen=True)
class Format:
    """What can be done with a kind of file. A bare array can serve as an image or as k-space."""

    name: str
    extensions: tuple[str, ...]
    open_arrays: Callable[[Path], dict[str, Stored]] | None = None
    read_image: Callable[[Path], Image] | None = None
    read_scan: Callable[[Path], Scan] | None = None
    write_image: Callable[[Image, Path], None] | None = None
    keeps_phase: bool = True


BART = Format("BART", (".cfl", ".hdr"), None, cfl.read_image, cfl.read_scan, cfl.write_image)
SCAN_FILE = Format("HDF5", (".h5", ".hdf5"), read_scan=scan_file.read_scan)
FORMATS = (
    Format(
        "NIfTI", (".nii", ".nii.gz"), read_image=nifti.read_image, write_image=nifti.write_image
    ),
    Format("NumPy", (".npy",), open_arrays=npy.open_arrays, write_image=npy.write_image),
    Format("NumPy archive", (".npz",), open_arrays=npy.open_arrays),
    Format("MATLAB", (".mat",), open_arrays=mat.open_arrays),
    BART,
    SCAN_FILE,
    Format(
        "picture",
        (".png", ".jpg", ".jpeg"),
        read_image=picture.read_image,
        write_image=picture.write_image,
        keeps_phase=False,
    ),
)


def read_image(path: PathLike) -> Image:
    """An image from NIfTI, `.npy`, `.cfl`, PNG or JPEG."""
    path = Path(path)
    kind = input_format(path)
    if kind.read_image:
        return kind.read_image(path)
    if kind.open_arrays:
        return Image(_array(path, named.IMAGE), name=str(path))
    raise InputError(f"{path} holds k-space, and an image is needed. `torchrecon recon` makes one.")


def read_array(path: PathLike) -> np.ndarray:
    """The only array of a `.npy`, `.npz` or `.mat` file, or the one named as in `file.mat:name`.

    It keeps its type and shape. A `.cfl` file gives BART's 16 axes.
    """
    return _array(Path(path), named.ANY_ARRAY)


def read_mask(path: PathLike) -> Array:
    """A sampling mask: an image, or a bare array that may have just one axis."""
    return read_array(path) if input_format(Path(path)).open_arrays else read_image(path).data


def read_scan(
    path: PathLike,
    *,
    mask: PathLike | Array | None = None,
    size: tuple[int, int] | None = None,
    axes: str | None = None,
    maps: PathLike | Array | None = None,
    trajectory: PathLike | Array | None = None,
) -> Scan:
    """K-space from any of the formats in docs/files.md.

    `mask`, `maps`, `trajectory` (each a file or an array) and `size` replace the file's own; see
    `Scan`. The trajectory may come in any usual layout and unit. `axes` gives the order of a bare
    array's axes, with letters for slice, coil, H and W, as in `"hwc"`.
    """
    scan = _scan(Path(path), axes, off_grid=trajectory is not None)
    changes: dict[str, Any] = {}
    if mask is not None:
        changes["mask"] = read_mask(mask) if isinstance(mask, str | os.PathLike) else mask
    if trajectory is not None:
        name = "the trajectory"
        if isinstance(trajectory, str | os.PathLike):
            name, trajectory = os.fspath(trajectory), read_array(trajectory)
        known = None if scan.trajectory is None else scan.size
        points, size, note = as_trajectory(trajectory, scan.shape, size or known, name)
        changes |= {"trajectory": points, "warnings": (*scan.warnings, note)}
    if size is not None:
        (old_h, old_w), (h, w) = scan.size, size
        changes["size"] = size
        changes["affine"] = moved(scan.affine, (old_h // 2 - h // 2, old_w // 2 - w // 2, 0))
    if maps is not None:
        changes["maps"] = _maps(Path(maps), scan) if isinstance(maps, str | os.PathLike) else maps
    return scan.replace(**changes) if changes else scan


def write_image(image: Image | Array, path: PathLike, *, complex: bool = False) -> None:
    """Write in the format of the extension. Complex voxels lose their phase unless `complex`."""
    path, image = Path(path), as_image(image, "the image")
    write = image_writer(path, complex=complex)
    if image.data.is_complex() and not complex:
        image = Image(image.magnitude, image.affine, space=image.space)
    write(image, path)


def write_scan(scan: Scan, path: PathLike) -> None:
    """Write a scan file, `.h5`."""
    check_scan_name(Path(path))
    scan_file.write_scan(scan, Path(path))


def image_writer(path: Path, *, complex: bool = False) -> Callable[[Image, Path], None]:
    """The writer for this name. Ask before long work, to refuse a wrong name early."""
    kind = _by_extension(path)
    if kind is None or kind.write_image is None:
        known = ", ".join(e for f in FORMATS if f.write_image for e in f.extensions if e != ".hdr")
        raise InputError(f"{path} is no name for an image: end it in one of {known}.")
    if complex and not kind.keeps_phase:
        raise InputError(f"{path} cannot hold complex values: leave out --complex, or use .nii.gz.")
    return kind.write_image


def check_scan_name(path: Path) -> None:
    if _by_extension(path) is not SCAN_FILE:
        raise InputError(f"{path} is no name for a scan file: end it in .h5.")


def check_outputs(names: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before the work, files that cannot be written or that would replace an input."""
    outputs = [file for name in names if name for file in files_of(name)]
    present = [file for name in inputs if name for file in files_of(name) if file.exists()]
    for position, path in enumerate(outputs):
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file to write.")
        if path.exists() and any(path.samefile(other) for other in present):
            raise InputError(f"{path} is also an input: choose another name for the output.")
        if path.resolve() in (other.resolve() for other in outputs[:position]):
            raise InputError(f"{path} would be written twice: choose different names.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")


def input_format(path: Path) -> Format:
    if kind := _kind(path):
        return kind
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    known = ", ".join(extension for kind in FORMATS for extension in kind.extensions)
    what = "is a folder" if path.is_dir() else "has an unknown extension"
    raise InputError(f"{path} {what}: torchrecon reads {known}.")


def files_of(path: Path) -> tuple[Path, ...]:
    """The files that a name stands for: two for BART's format."""
    return cfl.pair(path) if _kind(path) is BART else (named.split_name(path)[0],)


def _array(path: Path, preferences: Sequence[named.Preference]) -> np.ndarray:
    kind = input_format(path)
    if kind is BART:
        return cfl.read_array(path)
    if kind.open_arrays is None:
        raise InputError(f"{path} is not a bare array: use .npy, .npz, .mat or .cfl.")
    arrays = kind.open_arrays(named.split_name(path)[0])
    return arrays[named.choose(arrays, path, preferences)].load()


def _scan(path: Path, axes: str | None, *, off_grid: bool) -> Scan:
    kind = input_format(path)
    if kind.open_arrays:
        arrays = kind.open_arrays(named.split_name(path)[0])
        kspace = arrays[named.choose(arrays, path, named.KSPACE)]
        return Scan(arrange(kspace, axes, str(path)), name=str(path))
    if kind.read_scan is None:
        raise InputError(
            f"{path} is an image, and k-space is needed. `torchrecon simulate` makes it."
        )
    if axes is not None:
        raise InputError(f"{path} says what its axes are: leave out --axes.")
    return cfl.read_scan(path, off_grid=off_grid) if kind is BART else kind.read_scan(path)


def _maps(path: Path, scan: Scan) -> np.ndarray:
    if input_format(path) is BART:
        return cfl.read_maps(path)
    maps, coils = _array(path, named.KSPACE), scan.shape[1]
    # As MATLAB's users keep them: H, W, coil, and then the set or the slice.
    if maps.ndim in (3, 4) and maps.shape[2] == coils != maps.shape[-3]:
        return np.moveaxis(maps, (0, 1, 2), (-2, -1, -3))
    return maps


def _kind(path: Path) -> Format | None:
    bare_stem = path.name and cfl.pair(path)[0].exists()
    return _by_extension(named.split_name(path)[0]) or (BART if bare_stem else None)


def _by_extension(path: Path) -> Format | None:
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.extensions)), None)
