"""MRI from very little k-space, using an earlier scan, a support mask or repeats.

Names load on first use, so that `torchrecon --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchrecon import operators, penalties, solvers, sparse
    from torchrecon.errors import InputError
    from torchrecon.evaluation.comparison import Comparison, compare
    from torchrecon.evaluation.scores import Scores, evaluate
    from torchrecon.io.description import describe
    from torchrecon.io.formats import read_image, read_scan, write_image, write_scan
    from torchrecon.mri.image import Image
    from torchrecon.mri.pipeline import reconstruct
    from torchrecon.mri.prepared import Prepared
    from torchrecon.mri.reconstruction import Reconstruction
    from torchrecon.mri.scan import Scan
    from torchrecon.mri.simulation import simulate

__all__ = [
    "Comparison",
    "Image",
    "InputError",
    "Prepared",
    "Reconstruction",
    "Scan",
    "Scores",
    "compare",
    "describe",
    "evaluate",
    "operators",
    "penalties",
    "read_image",
    "read_scan",
    "reconstruct",
    "simulate",
    "solvers",
    "sparse",
    "write_image",
    "write_scan",
]

_HOMES = {
    "Comparison": "evaluation.comparison",
    "Image": "mri.image",
    "InputError": "errors",
    "Prepared": "mri.prepared",
    "Reconstruction": "mri.reconstruction",
    "Scan": "mri.scan",
    "Scores": "evaluation.scores",
    "compare": "evaluation.comparison",
    "describe": "io.description",
    "evaluate": "evaluation.scores",
    "read_image": "io.formats",
    "read_scan": "io.formats",
    "reconstruct": "mri.pipeline",
    "simulate": "mri.simulation",
    "write_image": "io.formats",
    "write_scan": "io.formats",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
