"""The table of methods.

A method is a function from a `System` to a `Solution`. Its keyword arguments are its settings,
and those without a default are required. The table names functions without importing them, so
that the command line can list it without waiting for torch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Method:
    """A `function` in a `module` of this package."""

    module: str
    function: str
    summary: str

    def load(self) -> Callable[..., Any]:
        return getattr(import_module(f"{__name__}.{self.module}"), self.function)


METHODS = {
    "l1-l2": Method("penalised", "l1_l2", "weighted l1 - nu l2"),
    "self-weighted": Method("self_weighted", "self_weighted", "l1-l2 that finds its own support"),
    "l1": Method("penalised", "l1", "the weighted lasso"),
    "basis-pursuit": Method("penalised", "basis_pursuit", "weighted l1 with an exact fit"),
    "homotopy": Method("homotopy", "homotopy", "the lasso, along its path"),
    "l1-over-l2": Method("penalised", "l1_over_l2", "l1 / l2"),
    "transformed-l1": Method("penalised", "transformed_l1", "l1 that flattens out"),
    "reweighted-l1": Method("penalised", "reweighted_l1", "l1, weighted by its last answer"),
    "irls": Method("irls", "irls", "lp by reweighted least squares"),
    "half": Method("thresholding", "half", "half thresholding"),
    "iht": Method("thresholding", "iht", "iterative hard thresholding"),
    "ihwt": Method("thresholding", "ihwt", "iterative hard weighted thresholding"),
    "cosamp": Method("greedy", "cosamp", "compressive sampling matching pursuit"),
    "omp": Method("greedy", "omp", "orthogonal matching pursuit"),
}
# These take `Measurements` of one signal in a `System`'s place, and return that one signal.
JOINT_METHODS = {
    "vbjs": Method("joint", "vbjs", "one signal from all columns, without the false ones"),
    "l21": Method("joint", "l21", "one signal from all columns, by the l2,1 norm"),
}
ALL_METHODS = METHODS | JOINT_METHODS
