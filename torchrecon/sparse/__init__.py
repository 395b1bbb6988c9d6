"""Sparse vectors from few linear measurements, on any matrix or operator.

Names load on first use, so that the command line can list the methods without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrecon.sparse import problems
    from torchrecon.sparse.methods import METHODS
    from torchrecon.sparse.pipeline import solve
    from torchrecon.sparse.projections import hard_weighted_threshold

__all__ = ["METHODS", "hard_weighted_threshold", "problems", "solve"]

_HOMES = {"METHODS": "methods", "hard_weighted_threshold": "projections", "solve": "pipeline"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
