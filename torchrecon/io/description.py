"""What a file holds, and how it will be read."""

from pathlib import Path
from typing import Any

from nibabel.orientations import aff2axcodes

from torchrecon.errors import InputError
from torchrecon.io.files import PathLike
from torchrecon.io.formats import input_format, read_image, read_scan
from torchrecon.mri.geometry import Grid
from torchrecon.mri.image import Image
from torchrecon.mri.scan import Scan


def describe(path: PathLike, *, axes: str | None = None) -> dict[str, Any]:
    """Plain facts about an image or a scan, ready for JSON."""
    path = Path(path)
    kind = input_format(path)
    facts = {"file": str(path), "format": kind.name}
    if axes is not None or not (kind.open_arrays or kind.read_image):
        return facts | _scan(read_scan(path, axes=axes))
    if not (kind.open_arrays or kind.read_scan):
        return facts | _image(read_image(path))
    # This format can hold either, and complex values are more often k-space.
    try:
        return facts | _scan(read_scan(path))
    except InputError as not_a_scan:
        try:
            image = read_image(path)
        except InputError:
            raise not_a_scan from None
        if not image.data.is_complex():
            return facts | _image(image)
        shape = list(image.data.shape)
        return facts | {"kind": "complex array", "shape": shape, "warnings": [str(not_a_scan)]}


def _image(image: Image) -> dict[str, Any]:
    values = image.magnitude if image.data.is_complex() else image.data
    return {
        "kind": "image",
        "shape": list(image.data.shape),
        "axes": ["volume", "slice", "H", "W"][-image.data.ndim :],
        "complex": image.data.is_complex(),
        "range": [float(values.min()), float(values.max())],
        **_geometry(image.grid),
    }


def _scan(scan: Scan) -> dict[str, Any]:
    measured = scan.sampled()
    return {
        "kind": "k-space",
        "shape": list(scan.shape),
        "axes": ["slice", "coil", "H", "W"],
        "slices": scan.grid.shape[0],
        "coils": scan.shape[1],
        "volumes": scan.volumes,
        "image_size": list(scan.size),
        "sampled": round(measured, 5),
        "acceleration": round(1 / measured, 2) if measured else None,
        "simulated": scan.simulated,
        **_geometry(scan.grid),
        "warnings": list(scan.warnings),
    }


def _geometry(grid: Grid) -> dict[str, Any]:
    return {
        "voxel_mm": None if grid.affine is None else grid.spacing.round(4).tolist(),
        "orientation": "".join(aff2axcodes(grid.to_world)) if grid.located else None,
    }
