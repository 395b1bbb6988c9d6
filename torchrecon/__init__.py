"""MRI from very little k-space, using an earlier scan, a support mask or repeats.

Names load on first use, so that `torchrecon --help` does not wait for torch.
"""

from typing import TYPE_CHECKING

from torchrecon.lazy import lazily

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchrecon import operators, penalties, solvers, sparse
    from torchrecon.batch.case import Case
    from torchrecon.batch.finding import find_cases
    from torchrecon.batch.run import run_batch
    from torchrecon.errors import InputError
    from torchrecon.evaluation.comparison import Comparison, compare
    from torchrecon.evaluation.row import Row
    from torchrecon.evaluation.scores import Scores, evaluate
    from torchrecon.io.description import describe
    from torchrecon.io.formats import read_image, read_scan, write_image, write_scan
    from torchrecon.io.sidecar import write_reconstruction
    from torchrecon.mri.image import Image
    from torchrecon.mri.pipeline import reconstruct
    from torchrecon.mri.prepared import Prepared
    from torchrecon.mri.reconstruction import Reconstruction
    from torchrecon.mri.scan import Scan
    from torchrecon.mri.simulation import simulate, simulated_faults

__all__ = [
    "Case",
    "Comparison",
    "Image",
    "InputError",
    "Prepared",
    "Reconstruction",
    "Row",
    "Scan",
    "Scores",
    "compare",
    "describe",
    "evaluate",
    "find_cases",
    "operators",
    "penalties",
    "read_image",
    "read_scan",
    "reconstruct",
    "run_batch",
    "simulate",
    "simulated_faults",
    "solvers",
    "sparse",
    "write_image",
    "write_reconstruction",
    "write_scan",
]

_HOMES = {
    "Case": "batch.case",
    "Comparison": "evaluation.comparison",
    "Image": "mri.image",
    "InputError": "errors",
    "Prepared": "mri.prepared",
    "Reconstruction": "mri.reconstruction",
    "Row": "evaluation.row",
    "Scan": "mri.scan",
    "Scores": "evaluation.scores",
    "compare": "evaluation.comparison",
    "describe": "io.description",
    "evaluate": "evaluation.scores",
    "find_cases": "batch.finding",
    "read_image": "io.formats",
    "read_scan": "io.formats",
    "reconstruct": "mri.pipeline",
    "run_batch": "batch.run",
    "simulate": "mri.simulation",
    "simulated_faults": "mri.simulation",
    "write_image": "io.formats",
    "write_reconstruction": "io.sidecar",
    "write_scan": "io.formats",
}


__getattr__, __dir__ = lazily(__name__, __all__, _HOMES)
