"""Reading and writing by a file's name. `table` lists the formats."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io import arrays, cfl, named, overrides, scan_file
from torchrecon.io.axes import like_kspace
from torchrecon.io.doubts import doubts
from torchrecon.io.files import PathLike, as_path, looking_at, not_an_image
from torchrecon.io.table import BART, FORMATS, SCAN_FILE, by_extension, files_of, input_format
from torchrecon.mri.geometry import as_size
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.scan import Scan
from torchrecon.mri.scan_checks import not_kspace
from torchrecon.mri.tensors import Array, as_tensor
from torchrecon.mri.trajectory import as_trajectory


def read_image(path: PathLike) -> Image:
    """An image from NIfTI, DICOM, a bare array, PNG or JPEG."""
    path = as_path(path)
    kind = input_format(path)
    if kind.read_image:
        return kind.read_image(path)
    if kind.open_arrays:
        return arrays.read_image(path)
    raise not_an_image(path)


def read_array(path: PathLike) -> np.ndarray:
    """The only array of a `.npy`, `.npz` or `.mat` file, or the one named as in `file.mat:name`.

    It keeps its type and shape. A `.cfl` file gives BART's 16 axes.
    """
    return arrays.read(Path(path), named.ANY_ARRAY)


def read_mask(path: PathLike) -> Array:
    """A sampling mask: an image, or a bare array that may have just one axis."""
    return read_array(path) if input_format(Path(path)).open_arrays else read_image(path).data


def read_scan(
    path: PathLike,
    *,
    mask: PathLike | Image | Array | None = None,
    size: tuple[int, int] | None = None,
    axes: str | None = None,
    maps: PathLike | Array | None = None,
    trajectory: PathLike | Array | None = None,
) -> Scan:
    """K-space from any of the formats in docs/files.md.

    `mask`, `maps`, `trajectory` (each a file or an array) and `size` are as for `Scan`. The mask
    cannot add samples that the file marks as unmeasured; the others replace the file's own. The
    trajectory may come in any usual layout and unit. `axes` gives the order of a bare array's
    axes, with letters for slice, coil, H and W, as in `"hwc"`.
    """
    path = as_path(path)
    kind, scan = input_format(path), _scan(path, axes, trajectory is not None)
    size = None if size is None else as_size(size, "--size")
    warnings = [*scan.warnings, *arrays.left_out(path, [mask, maps, trajectory])]
    changes: dict[str, Any] = {}
    if mask is not None:
        name = f"the mask {os.fspath(mask)}" if isinstance(mask, str | os.PathLike) else "the mask"
        marked = as_tensor(_mask(mask, path, off_grid=trajectory is not None), name)
        marked = marked if axes is None else like_kspace(marked, axes, scan.shape)
        zeros_may_count = kind.bare or (kind is SCAN_FILE and scan.mask is None)
        changes["mask"] = overrides.mask(scan, marked, name, zeros_may_count, warnings)
    if trajectory is not None:
        name = "the trajectory"
        if isinstance(trajectory, str | os.PathLike):
            name, trajectory = os.fspath(trajectory), read_array(trajectory)
        known = None if scan.trajectory is None else scan.size
        changes["trajectory"], size, note = as_trajectory(
            trajectory, scan.shape, size or known, name
        )
        warnings.append(note)
    elif kind.bare:
        warnings += doubts(scan)
    if size is not None:
        changes |= {"size": size, "affine": overrides.affine(scan, size)}
    if maps is not None:
        changes["maps"] = (
            arrays.read_maps(Path(maps), scan.shape[1])
            if isinstance(maps, str | os.PathLike)
            else maps
        )
    return scan.replace(warnings=warnings, **changes)


def write_image(image: Image | Array, path: PathLike, *, complex: bool = False) -> None:
    """Write in the format of the extension. Complex voxels lose their phase unless `complex`."""
    path, image = as_path(path), as_image(image, "the image")
    write = image_writer(path, complex=complex)
    if image.data.is_complex() and not complex:
        # Slice by slice, because `abs` goes by way of a complex copy of its input.
        magnitude = image.data.real.clone()
        for index in np.ndindex(magnitude.shape[:-2]):
            magnitude[index] = image.data[index].abs()
        image = Image(magnitude, image.affine, space=image.space)
    write(image, path)


def write_scan(scan: Scan, path: PathLike) -> None:
    """Write a scan file, `.h5`."""
    check_scan_name(as_path(path))
    if not isinstance(scan, Scan):
        raise InputError("give a Scan: tr.Scan(kspace) makes one from an array.")
    scan_file.write_scan(scan, Path(path))


def image_writer(path: Path, *, complex: bool = False) -> Callable[[Image, Path], None]:
    """The writer for this name. Ask before long work, to refuse a wrong name early."""
    kind = by_extension(path)
    if kind is None or kind.write_image is None:
        known = ", ".join(e for f in FORMATS if f.write_image for e in f.extensions if e != ".hdr")
        raise InputError(f"{path} is no name for an image: end it in one of {known}.")
    if complex and not kind.keeps_phase:
        raise InputError(f"{path} cannot hold complex values: leave out --complex, or use .nii.gz.")
    return kind.write_image


def check_scan_name(path: Path) -> None:
    if by_extension(path) is not SCAN_FILE:
        raise InputError(f"{path} is no name for a scan file: end it in .h5.")


def check_outputs(names: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before the work, files that cannot be written or that would replace an input."""
    present: list[Path] = []
    for name in filter(None, inputs):
        with looking_at(name):
            present += [file for file in files_of(name) if file.exists()]
    taken: list[Path] = []
    for name in filter(None, names):
        with looking_at(name):
            for path in files_of(name):
                _check_output(path, present, taken)
                taken.append(Path(os.path.realpath(path)))


def _check_output(path: Path, inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file to write.")
    if path.exists() and any(path.samefile(other) for other in inputs):
        raise InputError(f"{path} is also an input: choose another name for the output.")
    real = Path(os.path.realpath(path))
    for other in outputs:
        if real.is_relative_to(other) or other.is_relative_to(real):
            raise InputError(f"{min(real, other)} would be written twice: choose different names.")
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")


def _scan(path: Path, axes: str | None, own_trajectory: bool) -> Scan:
    kind = input_format(path)
    if kind.open_arrays:
        return arrays.read_scan(path, axes)
    if kind.read_scan is None:
        what = "is a folder, which can only be DICOM images" if path.is_dir() else "is an image"
        raise not_kspace(str(path), what)
    if axes is not None:
        raise InputError(f"{path} says what its axes are: leave out --axes.")
    return kind.read_scan(path, own_trajectory)


def _mask(mask: PathLike | Image | Array, scan: Path, off_grid: bool) -> Array:
    if not isinstance(mask, str | os.PathLike):
        return mask.data if isinstance(mask, Image) else mask
    if input_format(Path(mask)) is BART is input_format(scan):
        return cfl.read_mask(Path(mask), scan, off_grid)
    return read_mask(mask)
