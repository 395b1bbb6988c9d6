"""Working through slices in pieces that suit the device."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from torchrecon.mri.scan import Scan

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how many of its pieces are done, and how many it has."""

# K-space samples in one piece. A CPU is quickest on what fits its cache, one 320×320 slice; a
# GPU wants all that its memory holds.
CHUNK_SAMPLES = {"cpu": 2**17, "cuda": 2**24}
# One slice is too small to keep more threads than this busy.
SHARING_THREADS = 4


def chunks(scan: Scan, device: torch.device) -> list[range]:
    """All slices of a scan, in runs that stay within a volume."""
    depth = scan.grid.shape[0]
    length = max(1, CHUNK_SAMPLES[device.type] // math.prod(scan.shape[1:]))
    volumes = [range(first, first + depth) for first in range(0, len(scan), depth)]
    return [volume[at : at + length] for volume in volumes for at in range(0, depth, length)]


def work_through(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    device: torch.device,
    stage: str,
    progress: Progress | None,
) -> list[Result]:
    """`function` of each item, in order.

    On a CPU each of torch's threads takes whole items, which scales far better than sharing out
    every small operation, and gives the same bits for any number of threads. Only a lone item has
    its operations shared out, among a few threads.
    """
    report = progress or (lambda *_: None)
    report(stage, 0, len(items))
    threads = torch.get_num_threads()
    if len(items) == 1:
        torch.set_num_threads(min(threads, SHARING_THREADS))
        try:
            results = [function(items[0])]
        finally:
            torch.set_num_threads(threads)
        report(stage, 1, 1)
        return results
    workers = threads if device.type == "cpu" else 1
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    results = []
    try:
        for result in pool.map(function, items):
            results.append(result)
            report(stage, len(results), len(items))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    return results
