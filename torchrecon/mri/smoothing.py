"""Gaussian smoothing within slices."""

import math

import torch
from torch import Tensor, fft


def smooth(image: Tensor, sigma: float) -> Tensor:
    """`[..., H, W]` under a periodic Gaussian of `sigma` pixels."""
    height, width = image.shape[-2:]
    h = fft.fftfreq(height, device=image.device)[:, None]
    w = (fft.fftfreq if image.is_complex() else fft.rfftfreq)(width, device=image.device)
    gain = torch.exp(-2 * (math.pi * sigma) ** 2 * h**2) * torch.exp(
        -2 * (math.pi * sigma) ** 2 * w**2
    )
    if image.is_complex():
        return fft.ifft2(gain * fft.fft2(image))
    return fft.irfft2(gain * fft.rfft2(image), s=(height, width))
