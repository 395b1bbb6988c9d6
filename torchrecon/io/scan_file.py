"""Our own scan file: HDF5 in fastMRI's layout. docs/files.md describes it."""

from dataclasses import asdict, fields
from pathlib import Path

import h5py
import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import check_promise, reading, writing
from torchrecon.mri.geometry import Space
from torchrecon.mri.scan import OnDisk, Scan

FORMAT_VERSION = 1


def read_scan(path: Path) -> Scan:
    with reading(path, "scan"), h5py.File(path, "r") as file:
        version = int(file.attrs.get("format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this torchrecon reads up to "
                f"{FORMAT_VERSION}. Upgrade torchrecon."
            )
        if not isinstance(file.get("kspace"), h5py.Dataset):
            raise InputError(f"{path} has no dataset 'kspace', only: {', '.join(file) or 'none'}.")
        affine = _optional(file, "affine", path)
        known = {} if affine is None else file["affine"].attrs
        space = {f.name: known[f.name] for f in fields(Space) if f.name in known}
        return Scan(
            _on_disk(file["kspace"], path),
            _optional(file, "mask", path),
            affine=affine,
            space=Space(**{k: v if np.ndim(v) else v.item() for k, v in space.items()}),
            size=file.attrs.get("size"),
            volumes=int(file.attrs.get("volumes", 1)),
            simulated=bool(file.attrs.get("simulated", False)),
            name=str(path),
        )


def write_scan(scan: Scan, path: Path) -> None:
    slices, coils, height, width = scan.shape
    shape = (slices, height, width) if coils == 1 else scan.shape
    with writing(path) as partial, h5py.File(partial, "w") as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            simulated=scan.simulated,
            size=scan.size,
            volumes=scan.volumes,
        )
        # Most of undersampled k-space is zero, and every HDF5 library reads gzip.
        kspace = file.create_dataset(
            "kspace", shape, np.complex64, chunks=(1, *shape[1:]), compression=1, fletcher32=True
        )
        for index in range(slices):
            kspace[index] = scan.read([index])[0].cpu().numpy().reshape(shape[1:])
        if scan.mask is not None:
            mask = scan.mask.cpu().numpy()
            file["mask"] = mask[0] if mask.ndim == 2 and (mask == mask[0]).all() else mask
        if scan.affine is not None:
            file["affine"] = scan.affine
            file["affine"].attrs.update(asdict(scan.space))


def _optional(file: h5py.File, name: str, path: Path) -> np.ndarray | None:
    if name not in file:
        return None
    check_promise(path, file[name].shape)
    return np.asarray(file[name])


def _on_disk(kspace: h5py.Dataset, path: Path) -> OnDisk | np.ndarray:
    check_promise(path, kspace.shape)
    if kspace.dtype.kind != "c" or kspace.ndim not in (3, 4):
        return np.asarray(kspace)  # Either one slice, or something that `Scan` will refuse.
    slices, *_, height, width = kspace.shape
    shape = (slices, kspace.shape[1] if kspace.ndim == 4 else 1, height, width)
    location = path.absolute()

    def read(index: int) -> np.ndarray:
        with reading(location, "scan"), h5py.File(location, "r") as file:
            return file["kspace"][index].reshape(shape[1:])

    return OnDisk(shape, read)
