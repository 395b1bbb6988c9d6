"""How far an ADMM iteration is from its floor, the pair of FFTs in its linear step.

One coil and one 320×320 slice on one thread, as each thread has it. A GPU gets 32 slices at once.
"""

from collections.abc import Callable
from functools import partial

import harness
import torch

from torchrecon.operators import ForwardDifference, LocalCosine, SampledFourier
from torchrecon.penalties import L1, L21, Directional, Shifted, SquaredL2
from torchrecon.solvers import FourierStep, Problem, Stop, Term, admm

ITERATIONS = 60


def stages(image: torch.Tensor) -> dict[str, list[Term]]:
    """Terms of the same form as the methods', with random weights."""

    def weights(bands: int) -> torch.Tensor:
        return torch.rand(len(image), bands, *image.shape[1:], device=image.device) / 10

    gradient, patches = ForwardDifference(), LocalCosine()
    edges = Term(Directional(torch.nn.functional.normalize(weights(2)), weights(2)), gradient)
    air = Term(L1(weights(1)[:, 0]))
    return {
        "tv": [Term(L21(0.1), gradient)],
        "adaptive": [edges, Term(L21(0.1), gradient), air],
        "guided": [edges, Term(Shifted(L21(weights(1)), gradient(image)), gradient), air],
        "patches": [Term(Shifted(SquaredL2(weights(8)), patches(image)), patches)],
    }


def solver(problem: Problem, fused: bool) -> Callable[[], object]:
    """Where the start wants a gradient the plain path runs, and `no_grad` keeps it from any."""
    start = problem.data.clone().requires_grad_(not fused)
    stop = Stop(ITERATIONS, tolerance=0, every=3)
    return torch.no_grad()(
        partial(admm, problem, FourierStep(problem, start), start=start, stop=stop)
    )


def main() -> None:
    given = harness.arguments(__doc__, repeats=7).parse_args()
    torch.set_num_threads(1)
    print(harness.hardware(given.device), end="\n\n")
    slices = 1 if given.device.type == "cpu" else 32
    image = torch.randn(slices, 320, 320, dtype=torch.complex64, device=given.device)
    sampling = SampledFourier((torch.rand_like(image.real) < 0.1).float())

    def transforms() -> None:
        for _ in range(ITERATIONS):
            torch.fft.ifft2(torch.fft.fft2(image), norm="forward")

    rows = []
    for name, terms in stages(image).items():
        problem = Problem(sampling, sampling(image), terms)
        calls = {"FFTs": transforms, "ours": solver(problem, True), "plain": solver(problem, False)}
        calls["ours"]()
        times = [
            t.seconds / ITERATIONS / slices
            for t in harness.alternate(calls, given.repeats).values()
        ]
        rows.append(
            [name, *(f"{1e3 * t:.2f}" for t in times), *(f"{t / times[0]:.1f}" for t in times[1:])]
        )
    header = ["", "FFTs (ms)", "iteration (ms)", "plain torch (ms)", "times the FFTs", "plain"]
    harness.table("One iteration on one slice", header, rows)


if __name__ == "__main__":
    main()
