"""Choosing where to compute, and how precisely."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchrecon.errors import InputError


def choose_device(device: str | torch.device = "auto") -> torch.device:
    """`auto`, `cpu`, `cuda` or `cuda:N` as a device that exists. `auto` prefers CUDA."""
    name = str(device).lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:(0|[1-9]\d?))?", name):
        raise InputError(f"unknown device '{device}': use auto, cpu, cuda or cuda:N.")
    chosen = torch.device(name)
    if chosen.type == "cuda" and (chosen.index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(f"there is no {name}: torch finds {count} CUDA devices. Use --device cpu.")
    return chosen


@contextmanager
def single_precision() -> Iterator[None]:
    """Scans are complex64, so new tensors must be too, whatever default the caller has set."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)
