"""A large batch of dense problems, solved a part at a time so that memory stays bounded."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchrecon.solvers import Record, Solution
from torchrecon.solvers.dwindling import take
from torchrecon.sparse.system import System

# Some methods hold an m × m matrix for each problem. Together these stay under 32 MB.
CHUNK_VALUES = 2**22


def in_chunks(
    method: Callable[..., Solution], system: System, settings: Mapping[str, Any]
) -> Solution:
    """What `method` gives for the whole batch. A part that ends early repeats its last record."""
    size = max(1, CHUNK_VALUES // (system.shape[0] * min(system.shape)))
    if system.matrix is None or len(system.data) <= size:
        return method(system, **settings)
    parts = [
        method(take(system, rows), **{key: take(value, rows) for key, value in settings.items()})
        for rows in torch.arange(len(system.data), device=system.data.device).split(size)
    ]
    history = []
    for i, longest in enumerate(max(parts, key=lambda part: len(part.history)).history):
        records = [part.history[min(i, len(part.history) - 1)] for part in parts]
        objectives = [record.objective for record in records if record.objective is not None]
        residual = torch.cat([record.residual for record in records])
        objective = torch.cat(objectives) if objectives else None
        history.append(Record(iteration=longest.iteration, residual=residual, objective=objective))
    x, iterations, converged = (
        torch.cat([getattr(part, name) for part in parts])
        for name in ("x", "iterations", "converged")
    )
    return Solution(x=x, iterations=iterations, converged=converged, history=tuple(history))
