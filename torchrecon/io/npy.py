"""NumPy's `.npy`. Nothing is ever unpickled."""

from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import check_promise, reading, writing
from torchrecon.mri.image import Image


def read_array(path: Path) -> np.ndarray:
    with reading(path, "NumPy"), path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = parse(file)
        if dtype.kind not in "biufc":
            raise InputError(f"{path} holds {dtype} values, not numbers. Save a plain array.")
        check_promise(path, shape, dtype.itemsize, path.stat().st_size - file.tell())
        file.seek(0)
        return np.load(file, allow_pickle=False)


def write_array(array: np.ndarray, path: Path) -> None:
    with writing(path) as partial, partial.open("wb") as file:
        np.save(file, array)


def write_image(image: Image, path: Path) -> None:
    write_array(image.data.squeeze(0).cpu().numpy(), path)
