"""Operators that are a few short filters, which solvers can treat more quickly than others."""

import math

import torch
from torch import Tensor

from torchrecon.operators.algebra import Identity, LinearOperator
from torchrecon.operators.differences import BackwardDifference, ForwardDifference, Hessian
from torchrecon.operators.local_cosine import LocalCosine

# A subclass may do anything, so only these very types count.
STENCILS = (BackwardDifference, ForwardDifference, Hessian, Identity, LocalCosine)


def stencil(operator: LinearOperator) -> Tensor | None:
    """The taps `[band, 3, 3]` of periodic filters within slices, or `None` for any other map.

    Band `b` of `operator(x)` at `(h, w)` is `Σ taps[b, i, j] · x[h + i - 1, w + j - 1]`. The taps
    are float64, on the CPU.
    """
    if type(operator) not in STENCILS or getattr(operator, "dims", (-2, -1)) != (-2, -1):
        return None
    middle = (torch.arange(3, device="cpu") == 1).double()
    return operator(torch.outer(middle, middle)).reshape(-1, 3, 3).flip(-2, -1)


def gram_symbol(taps: Tensor, shape: tuple[int, int], device: torch.device) -> Tensor:
    """The eigenvalues `[H, W]` of a stencil's gram, in the FFT's order and in float64."""
    h, w = (_wave_pairs(side, device) for side in shape)
    products = torch.einsum("bij,bkl->ikjl", taps, taps).reshape(9, 9).to(device)
    return torch.cat([h.real @ products, -h.imag @ products], 1) @ torch.cat([w.real, w.imag], 1).T


def _wave_pairs(side: int, device: torch.device) -> Tensor:
    """`[side, 9]`: each frequency's phase over the distance between any two of three taps."""
    taps = torch.arange(3, dtype=torch.float64, device=device)
    frequencies = torch.fft.fftfreq(side, dtype=torch.float64, device=device)
    return torch.exp(2j * math.pi * torch.outer(frequencies, (taps[:, None] - taps).flatten()))
