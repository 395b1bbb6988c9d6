"""What each coil sees of an image."""

from torch import Tensor

from torchrecon.operators.algebra import LinearOperator


class Sensitivities(LinearOperator):
    """Images `[..., set, H, W]` to coil images `[..., coil, H, W]`.

    `maps` is `[..., set, coil, H, W]`. SENSE is `SampledFourier(mask) @ Sensitivities(maps)`, or
    the same with `NUFFT`.
    """

    maps: Tensor

    def __init__(self, maps: Tensor) -> None:
        super().__init__()
        self._hold("maps", maps)

    def forward(self, image: Tensor) -> Tensor:
        parts = self.maps * image.unsqueeze(-3)
        return parts.squeeze(-4) if parts.shape[-4] == 1 else parts.sum(-4)

    def adjoint(self, coils: Tensor) -> Tensor:
        return (self.maps.conj() * coils.unsqueeze(-4)).sum(-3)
