"""Choosing where to compute."""

import re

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
