"""Choosing one of the arrays in a file, as in `scan.mat:kspace`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.axes import holds_pairs
from torchrecon.io.stored import Stored

Preference = Callable[[Stored], bool]

# Each test narrows the choice if any array passes it, so that a repetition time or a list of
# echo times beside the data does no harm.
ANY_ARRAY: tuple[Preference, ...] = (lambda array: array.size > 1,)
IMAGE = (*ANY_ARRAY, lambda array: sum(side > 1 for side in array.shape) > 1)
KSPACE = (*IMAGE, lambda array: array.dtype.kind == "c", holds_pairs)


def split_name(path: Path) -> tuple[Path, str | None]:
    """The file or folder, and the name of an array or a series after its colon."""
    stem, _, name = path.name.rpartition(":")
    if not name or ":" not in path.name or path.exists():
        return path, None
    source = path.parent / stem
    series = source.is_dir() and name.replace(".", "").isdigit()
    return (source, name) if series or stem.lower().endswith((".mat", ".npz")) else (path, None)


def choose(arrays: Mapping[str, Stored], path: Path, preferences: Sequence[Preference]) -> str:
    """The name that `path` gives, or that of the only array that fits."""
    file, name = split_name(path)
    if not arrays:
        raise InputError(f"{file} holds no array of numbers. Save the data as a plain array.")
    if name is not None:
        if name not in arrays:
            raise InputError(f"{file} has no array '{name}', only: {listing(arrays)}.")
        return name
    arrays = narrow(arrays, preferences)
    first = next(iter(arrays))
    if len(arrays) > 1:
        raise InputError(
            f"{file} holds several arrays: {listing(arrays)}. Name one, as in {file}:{first}."
        )
    return first


def narrow(arrays: Mapping[str, Stored], preferences: Sequence[Preference]) -> Mapping[str, Stored]:
    for fits in preferences:
        arrays = {key: array for key, array in arrays.items() if fits(array)} or arrays
    return arrays


def listing(arrays: Mapping[str, Stored]) -> str:
    return ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
