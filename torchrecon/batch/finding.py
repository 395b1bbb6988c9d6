"""The cases of a data set, whichever way it is laid out."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from torchrecon.batch import bids, manifest
from torchrecon.batch.case import Case
from torchrecon.batch.names import folder_name, natural, stem
from torchrecon.batch.store import STATE
from torchrecon.errors import InputError
from torchrecon.io import delimited
from torchrecon.io.files import PathLike

IMAGES = (".nii", ".nii.gz")
SCANS = (".h5", ".hdf5", ".mrd", ".dat", ".cfl", ".npy", ".npz", ".mat")


def find_cases(
    dataset: PathLike, *, subjects: str | Sequence[str] = (), suffixes: str | Sequence[str] = ()
) -> list[Case]:
    """The cases of a BIDS data set, a plain folder or a CSV manifest. No image is read.

    `subjects` and `suffixes`, such as `01` and `FLAIR`, pick from a BIDS data set.
    """
    path = Path(dataset).absolute()
    if not path.exists():
        raise InputError(f"{dataset} does not exist.")
    if path.is_dir() and bids.is_bids(path):
        subjects, suffixes = ([x] if isinstance(x, str) else x for x in (subjects, suffixes))
        cases = bids.find(path, subjects, suffixes)
    elif subjects or suffixes:
        raise InputError(f"{dataset} is not a BIDS data set: leave out --subject and --suffix.")
    elif path.is_dir():
        cases = _in_folder(path)
    elif path.suffix.lower() in delimited.EXTENSIONS:
        cases = manifest.find(path)
    else:
        raise InputError(f"{dataset} is not a data set: name a folder, or a manifest saved as CSV.")
    # Some file systems do not tell upper case from lower.
    names = Counter(folder_name(case.id).casefold() for case in cases)
    if twice := [case.id for case in cases if names[folder_name(case.id).casefold()] > 1]:
        raise InputError(f"{dataset} has more than one case called '{twice[0]}': rename one.")
    return cases


def _in_folder(root: Path) -> list[Case]:
    """NIfTI files are images, and the rest are k-space. Earlier output is passed over."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}.")

    found = []
    for folder, below, names in os.walk(root, onerror=refuse):
        below[:] = [n for n in below if n[0] != "." and not Path(folder, n, STATE).exists()]
        found += [
            Path(folder, name).relative_to(root).as_posix()
            for name in names
            if name[0] != "." and name.lower().endswith(IMAGES + SCANS)
        ]
    if not found:
        raise InputError(f"{root} has no file that ends in {', '.join(IMAGES + SCANS)}.")
    stems = Counter(stem(name).casefold() for name in found)
    return [
        Case(
            stem(name) if stems[stem(name).casefold()] == 1 else name,
            {"image" if name.lower().endswith(IMAGES) else "scan": root / name},
        )
        for name in sorted(found, key=natural)
    ]
