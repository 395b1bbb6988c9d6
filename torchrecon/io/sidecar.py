"""The JSON file beside an image, which says how it was made."""

import json
import math
import platform
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy
import torch

from torchrecon import __version__
from torchrecon.io.files import writing
from torchrecon.mri.reconstruction import Reconstruction
from torchrecon.mri.repeats.pool import Pool

FORMAT_VERSION = 1


def sidecar_path(image: Path) -> Path:
    """`out.json` for `out.nii.gz`."""
    return (image.with_suffix("") if image.suffix.lower() == ".gz" else image).with_suffix(".json")


def record(result: Reconstruction, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """What a sidecar holds. Settings go by their flags' names."""
    return {
        "format_version": FORMAT_VERSION,
        "inputs": {key: value for key, value in inputs.items() if value is not None},
        "method": result.method,
        "settings": {"lambda" if k == "lam" else k: v for k, v in result.settings.items()},
        "noise": result.noise,
        "iterations": max((each.iterations or (0,))[-1] for each in result.history),
        "converged": all(each.converged for each in result.history),
        "prior": _prior(result),
        "rejected": result.rejected,
        "repeats": None if result.pool is None else _repeats(result.pool),
        "simulated": result.simulated,
        "warnings": list(result.warnings),
        "device": result.device,
        "seconds": round(result.seconds, 3),
        "versions": {
            "torchrecon": __version__,
            "torch": str(torch.__version__),
            "numpy": numpy.__version__,
            "python": platform.python_version(),
        },
    }


def _prior(result: Reconstruction) -> dict[str, Any] | None:
    if result.verdict is None:
        return None
    transform = None if result.transform is None else result.transform.round(6).tolist()
    return asdict(result.verdict) | {"transform": transform}


def _repeats(pool: Pool) -> dict[str, Any]:
    dropped = [
        {
            "repeat": j,
            "file": pool.repeats[j].name,
            "slices": pool.dropped_in(j),
            "reason": pool.reason(j),
        }
        for j in pool.rejected
    ]
    distances = [
        [None if math.isnan(each) else round(each, 2) for each in row]
        for row in pool.distances().tolist()
    ]
    return {"count": len(pool.repeats), "dropped": dropped, "distances": distances}


def write_json(content: Mapping[str, Any], path: Path) -> None:
    with writing(path) as partial:
        partial.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
