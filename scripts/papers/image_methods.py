"""The columns of Najiya and Sastry's (2022) Tables 5 and 6, and ours beside them."""

import hashlib
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from image_cases import Case

import torchrecon as tr
from torchrecon.operators import ForwardDifference

RESULTS = Path(__file__).parents[2] / "results" / "papers"
# The paper tries 0, 0.1, ..., 1, and finds 0 or 0.1 best. Each weight costs seconds.
WEIGHTS = (0.0, 0.1, 0.3, 1.0)
# The paper's 50 rounds of 50.
ITERATIONS = 2500
PRINTED = {"form": "printed", "nu": 1.0}
PER_PIXEL = {"form": "per-pixel", "nu": 0.5}


@dataclass(frozen=True)
class Result:
    """An image with its scores, and its `setting` if that was picked by SSIM."""

    image: torch.Tensor
    scores: tr.Scores
    setting: str = ""


def compare(case: Case) -> dict[str, Result]:
    """Every method on one case. The first seven are the paper's columns, in its order."""

    def solve(method: str, setting: str = "", **options: Any) -> Result:
        image = _reconstruct(case, method=method, **options)
        return Result(image, case.score(image), setting)

    def l1_l2(**options: Any) -> Result:
        return solve("l1-l2", iterations=ITERATIONS, **options)

    def weighted(form: dict[str, Any]) -> Result:
        return _best([l1_l2(setting=f"w = {w:g}", **form, **support(w)) for w in WEIGHTS])

    def support(weight: float) -> dict[str, Any]:
        return {} if weight == 1 else {"prior": case.prior, "aligned": True, "weight": weight}

    copy = case.score(case.prior).copy_of_prior
    assert copy is not None
    any_edge = (ForwardDifference()(case.prior) != 0).any(-3)
    ratios = [solve("l1-over-l2", f"{n} iterations", iterations=n) for n in (10, ITERATIONS)]
    return {
        "back-projection": solve("zero-filled"),
        "l1": l1_l2(nu=0.0),
        "l1 / l2": _best(ratios),
        "l1 - ν l2": l1_l2(**PER_PIXEL),
        "printed, w = 1": l1_l2(**PRINTED),
        "printed, w = 0": l1_l2(**PRINTED, **support(0.0)),
        "printed, best w": weighted(PRINTED),
        "printed, w = 0.1, any edge": l1_l2(**PRINTED, support=any_edge, weight=0.1),
        "per-pixel, w = 0": l1_l2(**PER_PIXEL, **support(0.0)),
        "per-pixel, best w": weighted(PER_PIXEL),
        "copy of the prior": Result(case.prior, copy),
    }


def _best(results: list[Result]) -> Result:
    return max(results, key=lambda result: result.scores.ssim)


def _reconstruct(case: Case, **options: Any) -> torch.Tensor:
    """Solves are kept on disk for as long as the images, the options and the package stay."""
    digest = hashlib.sha256(_source())
    for name, value in sorted({"truth": case.truth, "lines": case.lines, **options}.items()):
        content = value.numpy().tobytes() if torch.is_tensor(value) else repr(value).encode()
        digest.update(name.encode() + content)
    path = RESULTS / "cache" / f"{digest.hexdigest()[:20]}.npy"
    if not path.exists():
        shown = {name: value for name, value in options.items() if not torch.is_tensor(value)}
        print(f"{case.name}, {case.lines} lines: {shown}", file=sys.stderr)
        path.parent.mkdir(parents=True, exist_ok=True)
        tr.write_image(tr.reconstruct(case.scan, **options).image, path)
    return tr.read_image(path).data[0]


@cache
def _source() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(tr.__file__).parent.rglob("*.py")))
