"""The centred, orthonormal Fourier transform, whole or sampled."""

from collections.abc import Sequence

from torch import Tensor, fft

from torchrecon.operators.algebra import LinearOperator


class Fourier(LinearOperator):
    """Image to k-space along `dims`. Both have their origin at `N // 2`, for odd `N` too."""

    def __init__(self, dims: Sequence[int] = (-2, -1)) -> None:
        super().__init__()
        self.dims = tuple(dims)

    def forward(self, image: Tensor) -> Tensor:
        kspace = fft.fftn(fft.ifftshift(image, self.dims), dim=self.dims, norm="ortho")
        return fft.fftshift(kspace, self.dims)

    def adjoint(self, kspace: Tensor) -> Tensor:
        image = fft.ifftn(fft.ifftshift(kspace, self.dims), dim=self.dims, norm="ortho")
        return fft.fftshift(image, self.dims)


class SampledFourier(LinearOperator):
    """`Diagonal(mask) @ Fourier()`: images `[..., H, W]` to k-space that is zero off the mask.

    `mask` is centred and real, `[..., H, W]`. The gram is a convolution, which commutes with
    the centring shifts, so it runs without them. It also skips an axis on which `mask` has
    length 1, as it has for whole lines.
    """

    mask: Tensor
    symbol: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.fourier = Fourier()
        self.register_buffer("mask", mask)
        self.register_buffer("symbol", fft.ifftshift(mask * mask, (-2, -1)), persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        return self.mask * self.fourier(image)

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.fourier.adjoint(self.mask * kspace)

    def normal(self, image: Tensor) -> Tensor:
        dims = [dim for dim in (-2, -1) if self.symbol.shape[dim] > 1]
        if not dims:
            return (self.symbol + 0j) * image
        return fft.ifftn(self.symbol * fft.fftn(image, dim=dims), dim=dims)
