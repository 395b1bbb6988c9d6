"""The table of methods.

A method is a function from `Prepared` slices to a `Solution`. Its keyword arguments are its
settings, and their defaults are the product's. The table names functions without importing
them, so that the command line can list it without waiting for torch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Method:
    """`function`, or the name of one in the module of the same name here.

    `uses` says which of `Prepared.prior` and `Prepared.support` it reads. A method that reads
    only the prior needs one. A support is optional, and can be derived from a prior.
    `auto` names the setting that held-out k-space chooses, and the values to choose from.
    """

    function: str | Callable[..., Any]
    summary: str
    uses: tuple[str, ...] = ()
    auto: tuple[str, tuple[float, ...]] | None = None

    def load(self) -> Callable[..., Any]:
        if callable(self.function):
            return self.function
        return getattr(import_module(f"{__name__}.{self.function}"), self.function)


NO_PRIOR = "adaptive"
METHODS = {
    "zero-filled": Method("zero_filled", "the inverse transform, with nothing added"),
    "tv": Method("tv", "total variation"),
    "wavelet": Method("wavelet", "l1 of wavelet coefficients"),
    "adaptive": Method("adaptive", "its own edges and texture, and empty air"),
    "l1-l2": Method(
        "l1_l2", "weighted l1 - nu l2 of the gradient", ("support",), ("weight", (0.1, 0.2, 0.4))
    ),
    "l1-over-l2": Method("l1_over_l2", "l1 / l2 of the gradient"),
    "guided": Method(
        "guided", "an earlier scan's edges and values", ("prior",), ("trust", (0.0, 0.4, 0.7))
    ),
}
# These need repeats, and read them from `Prepared.repeats`.
JOINT_METHODS = {
    "vbjs": Method("vbjs", "repeats, with weights from their variance"),
    "l21": Method("l21", "repeats, with their edges in the same places"),
}
ALL_METHODS = METHODS | JOINT_METHODS
