"""Sparse vectors from few linear measurements, on any matrix or operator.

Names load on first use, so that the command line can list the methods without waiting for torch.
"""

from typing import TYPE_CHECKING

from torchrecon.lazy import lazily

if TYPE_CHECKING:
    from torchrecon.sparse import problems
    from torchrecon.sparse.pipeline import solve
    from torchrecon.sparse.projections import hard_weighted_threshold
    from torchrecon.sparse.recovery import Recovery

__all__ = ["Recovery", "hard_weighted_threshold", "problems", "solve"]

_HOMES = {
    "Recovery": "recovery",
    "hard_weighted_threshold": "projections",
    "solve": "pipeline",
}

__getattr__, __dir__ = lazily(__name__, __all__, _HOMES)
