"""Turning slices the way that radiologists expect them."""

from dataclasses import dataclass

import numpy as np
from nibabel.orientations import aff2axcodes

from torchrecon.mri.geometry import Grid

OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
# Screen directions in order of preference: feet down, else the back; the patient's left on the
# right, else the back.
DOWNWARDS, RIGHTWARDS = "IP", "LP"


@dataclass(frozen=True)
class View:
    """How to show a grid's slices. Without geometry, rows stay rows and there are no labels.

    Attributes:
        aspect: A pixel's height over its width, as shown.
        labels: The anatomical directions of the left, right, top and bottom edges.
    """

    transposed: bool = False
    flipped: tuple[int, ...] = ()
    aspect: float = 1.0
    labels: tuple[str, str, str, str] | None = None

    @classmethod
    def of(cls, grid: Grid) -> "View":
        h, w = (float(side) for side in grid.spacing[:2])
        if not grid.located:
            return cls(aspect=h / w)
        codes = list(aff2axcodes(grid.to_world)[:2])
        present = codes + [OPPOSITE[code] for code in codes]
        down = next(code for code in DOWNWARDS if code in present)
        right = next(code for code in RIGHTWARDS if code in present and code != down)
        transposed = codes[0] not in (down, OPPOSITE[down])
        rows, columns = reversed(codes) if transposed else codes
        flipped = tuple(axis for axis, ok in ((-2, rows == down), (-1, columns == right)) if not ok)
        labels = (OPPOSITE[right], right, OPPOSITE[down], down)
        return cls(transposed, flipped, w / h if transposed else h / w, labels)

    def __call__(self, slices: np.ndarray) -> np.ndarray:
        """`[..., H, W]` as screen rows and columns."""
        return np.flip(slices.swapaxes(-2, -1) if self.transposed else slices, self.flipped)
