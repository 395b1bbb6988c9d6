"""The compiled loops behind `FusedSplit`. Numba compiles them on first use, and caches them.

Arrays are float32 `[image, band, H, 2 W]`, with real and imaginary parts taking turns; weights
and directions are `[image, band, H, W]`. Each loop finishes one row before the next, so that its
temporaries stay in the cache. Those have a margin of one pixel, two floats, at each end.
`taps` is a stencil, `[band, 3, 3]`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy import float32
from numpy.typing import NDArray

Floats = NDArray[float32]
Three = tuple[float32, float32, float32]

# Sums may be reordered for the vector units. NaN must stay NaN, for the solver to notice it.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"afn", "arcp", "contract", "nsz", "reassoc"},
}
ZERO, TINY = float32(0), float32(1e-30)

inlined = njit(forceinline=True, **OPTIONS)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return njit(**OPTIONS)(function)


@compiled
def follow(x: Floats, v: Floats, z: Floats, taps: Floats, relaxation: float32) -> Floats:
    """`v += relaxation · (K x - z)`. Gives `‖·‖²` of that gap, of `K x` and of `v`, by row."""
    images, bands, height, length = v.shape
    sums = np.empty((images, height, 3), float32)
    near = np.empty((3, length + 4), float32)
    for n in range(images):
        for h in range(height):
            for r in range(3):
                row = (h + r - 1) % height
                for i in range(length):
                    near[r, i + 2] = x[n, 0, row, i]
                _wrap(near, r)
            gaps = maps = states = float32(0)
            for b in range(bands):
                up, level, down = _three(taps, b, 0), _three(taps, b, 1), _three(taps, b, 2)
                for i in range(length):
                    mapped = _dot(up, near, 0, i) + _dot(level, near, 1, i) + _dot(down, near, 2, i)
                    gap = mapped - z[n, b, h, i]
                    state = v[n, b, h, i] + relaxation * gap
                    v[n, b, h, i] = state
                    gaps += gap * gap
                    maps += mapped * mapped
                    states += state * state
            sums[n, h, 0], sums[n, h, 1], sums[n, h, 2] = gaps, maps, states
    return sums


@compiled
def pull(
    rhs: Floats,
    v: Floats,
    z: Floats,
    taps: Floats,
    rho: float32,
    weight: Floats,
    joint: bool,
    squared: bool,
    direction: Floats,
    centre: Floats,
    restored: bool,
) -> None:
    """`z = prox(v)` and `rhs += rho · Kᴴ (2 z - v)`. An empty `direction` or `centre` is none."""
    images, bands, height, length = v.shape
    rows = np.empty((bands, length + 4), float32)
    scale = np.empty(length // 2, float32)
    group = bands if joint else 1
    for n in range(images):
        for h in range(height):
            for b in range(bands):
                for i in range(length):
                    rows[b, i + 2] = v[n, b, h, i] - (centre[n, b, h, i] if len(centre) else ZERO)
            if len(direction):
                _reflect(rows, direction, n, h)
            for b in range(0, bands, group):
                weights = weight[n % len(weight), b % weight.shape[1], h % weight.shape[2]]
                if squared:
                    for w in range(len(scale)):
                        scale[w] = rho / (rho + weights[w])
                else:
                    _soft_threshold(scale, rows, b, b + group, weights, float32(1) / rho)
                for c in range(b, b + group):
                    for w in range(len(scale)):
                        rows[c, 2 * w + 2] *= scale[w]
                        rows[c, 2 * w + 3] *= scale[w]
            if len(direction):
                _reflect(rows, direction, n, h)
            for b in range(bands):
                for i in range(length):
                    split = rows[b, i + 2] + (centre[n, b, h, i] if restored else ZERO)
                    z[n, b, h, i] = split
                    rows[b, i + 2] = rho * (split + split - v[n, b, h, i])
                _wrap(rows, b)
                for r in range(3):
                    left, middle, right = _three(taps, b, r)
                    if left != 0 or middle != 0 or right != 0:
                        row = (h + r - 1) % height
                        for i in range(length):
                            rhs[n, 0, row, i] += _dot((right, middle, left), rows, b, i)


@inlined
def _soft_threshold(
    scale: Floats, rows: Floats, first: int, end: int, weights: Floats, step: float32
) -> None:
    """Set `scale` to what shortens these rows, as one, by `step · weights`."""
    for w in range(len(scale)):
        scale[w] = TINY
    for b in range(first, end):
        for w in range(len(scale)):
            real, imaginary = rows[b, 2 * w + 2], rows[b, 2 * w + 3]
            scale[w] += real * real + imaginary * imaginary
    for w in range(len(scale)):
        kept = float32(1) - step * weights[w] / np.sqrt(scale[w])
        scale[w] = ZERO if kept < 0 else kept


@inlined
def _reflect(rows: Floats, direction: Floats, n: int, h: int) -> None:
    """As `Directional` does."""
    for w in range(direction.shape[-1]):
        cos, sin = direction[n, 0, h, w], direction[n, 1, h, w]
        a, b = rows[0, 2 * w + 2], rows[0, 2 * w + 3]
        c, d = rows[1, 2 * w + 2], rows[1, 2 * w + 3]
        rows[0, 2 * w + 2], rows[0, 2 * w + 3] = cos * a + sin * c, cos * b + sin * d
        rows[1, 2 * w + 2], rows[1, 2 * w + 3] = sin * a - cos * c, sin * b - cos * d


@inlined
def _wrap(rows: Floats, r: int) -> None:
    """Fill a row's margins from its other end."""
    rows[r, 0], rows[r, 1] = rows[r, -4], rows[r, -3]
    rows[r, -2], rows[r, -1] = rows[r, 2], rows[r, 3]


@inlined
def _three(taps: Floats, band: int, r: int) -> Three:
    return taps[band, r, 0], taps[band, r, 1], taps[band, r, 2]


@inlined
def _dot(taps: Three, rows: Floats, r: int, i: int) -> float32:
    """The filter along a row with margins, at what would be `i` without them."""
    return taps[0] * rows[r, i] + taps[1] * rows[r, i + 2] + taps[2] * rows[r, i + 4]
