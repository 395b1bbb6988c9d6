"""How good the defaults are: what an image phase costs, and how far λ is from the best one.

Both use the follow-up case: 30 radial lines and noise 0.005, unless the table says otherwise.
"""

import itertools
from typing import Any

import harness
import patients
from patients import Patient

import torchrecon as tr

METHODS = ("tv", "auto", "l1-l2", "guided")
WITH_PRIOR = ("l1-l2", "guided")
CONDITIONS: dict[str, dict[str, Any]] = {
    "15 lines": {"lines": 15},
    "60 lines": {"lines": 60},
    "noise 0.001": {"noise": 0.001},
    "noise 0.02": {"noise": 0.02},
}
# In dB: what a phase may cost, and what the default λ may.
PHASE_TARGET, LAMBDA_TARGET = 0.5, 0.3
# The grid is the default times powers of this, up to 16-fold either way.
STEP, MOST_STEPS = 2**0.5, 8


def solve(
    patient: Patient, scan: tr.Scan, method: str, **options: Any
) -> tuple[float, tr.Reconstruction]:
    """A reconstruction, after its PSNR."""
    if method in WITH_PRIOR:
        options |= {"prior": patient.prior, "aligned": True}
    result = tr.reconstruct(scan, method=method, **options)
    return tr.evaluate(result.image, patient.reference).psnr, result


def phase_row(patient: Patient, method: str, **options: Any) -> list[str]:
    real, phased = (
        solve(patient, patient.scan(phase=phase), method, **options)[0] for phase in (False, True)
    )
    return [method, f"{real:.2f}", f"{phased:.2f}", loss(real - phased, PHASE_TARGET)]


def lambda_row(patient: Patient, method: str, condition: str, **options: Any) -> list[str]:
    """Walks the grid each way from the default, until two steps have brought nothing."""
    scan = patient.scan(**CONDITIONS[condition])
    psnr, result = solve(patient, scan, method, **options)
    default = float(result.settings["lam"])
    tried = {0: psnr}
    for direction in (1, -1):
        for step in range(direction, direction * (MOST_STEPS + 1), direction):
            tried[step], _ = solve(patient, scan, method, lam=default * STEP**step, **options)
            if direction * (step - max(tried, key=tried.__getitem__)) >= 2:
                break
    best = max(tried, key=tried.__getitem__)
    harness.say(f"{patient}, {method}, {condition}: tried {len(tried)} values")
    cells = [f"{default:.2g}", f"{psnr:.2f}", f"{default * STEP**best:.2g}", f"{tried[best]:.2f}"]
    return [method, condition, *cells, loss(tried[best] - psnr, LAMBDA_TARGET)]


def loss(decibels: float, target: float) -> str:
    return f"{decibels:z.2f}" + (f" (over {target})" if decibels > target else "")


def main() -> None:
    parser = harness.arguments(__doc__, repeats=None)
    patients.add_arguments(parser, slices="14:36:7")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    methods, device = arguments.methods, arguments.device
    for number in arguments.patients:
        patient = Patient.read(number, arguments.slices)
        harness.table(
            f"PSNR with an image phase: {patient}",
            ["method", "without (dB)", "with (dB)", "loss (dB)"],
            [phase_row(patient, method, device=device) for method in methods],
        )
        pairs = itertools.product(methods, CONDITIONS)
        harness.table(
            f"The default λ against the best: {patient}",
            ["method", "scan", "default λ", "PSNR (dB)", "best λ", "PSNR (dB)", "loss (dB)"],
            [lambda_row(patient, method, condition, device=device) for method, condition in pairs],
        )


if __name__ == "__main__":
    main()
