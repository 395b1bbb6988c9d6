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

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.fourier = Fourier()
        self._hold("mask", mask)

    def symbol(self) -> Tensor:
        """The gram's eigenvalues, in the FFT's order."""
        return fft.ifftshift(self.mask * self.mask, (-2, -1))

    def forward(self, image: Tensor) -> Tensor:
        return self.mask * self.fourier(image)

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.fourier.adjoint(self.mask * kspace)

    def normal(self, image: Tensor) -> Tensor:
        symbol = self.symbol()
        dims = [dim for dim in (-2, -1) if symbol.shape[dim] > 1]
        if not dims:
            return (symbol + 0j) * image
        return fft.ifftn(symbol * fft.fftn(image, dim=dims), dim=dims)
