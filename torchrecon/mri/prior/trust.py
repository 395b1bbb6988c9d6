"""Choosing how far to rely on a prior, by how well k-space that was held out is predicted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch import Tensor

from torchrecon.mri.calibration.volumes import spread
from torchrecon.mri.data.reconstruction import Verdict
from torchrecon.mri.held_out import held_out, prediction_error, without
from torchrecon.mri.methods.plan import Plan
from torchrecon.mri.methods.tv import first_pass
from torchrecon.mri.prepare import Prepared
from torchrecon.mri.prior.guide import Guide

# So many slices are tried. If the first half of them gains PLAINLY dB, the rest are spared.
TRIAL_SLICES, PLAINLY = 4, 2.0
# `guided` and `adaptive` rank after so few iterations as they do at the end.
TRIAL_ITERATIONS = 6
# In dB: what must be gained. `guided` forgets a prior wherever it is wrong, so one that looks like
# the scan need gain little. One that does not must gain more than a stranger's outline does.
WORTH, WORTH_IF_GUARDED, WORTH_IF_UNLIKE = 0.3, 0.05, 0.55
# For its values to be taken it must gain this much. Bent to fit, a stranger's gain up to 0.8.
VALUES_IF_UNLIKE = 1.5
# Likeness is about 0.7 for one person and contrast, 0.4 at thirtyfold acceleration, and up to 0.2
# for a stranger.
ALIKE_FROM = 0.35


@dataclass(frozen=True)
class Choice:
    """A plan with nothing left on `auto`, and whether the prior looks `alike` to the scan."""

    plan: Plan
    alike: bool = False
    verdict: Verdict | None = None
    doubtful: bool = False

    @property
    def warnings(self) -> list[str]:
        if self.verdict is None or not (self.doubtful or self.verdict.use == "none"):
            return []
        return [self.verdict.text]

    @property
    def warped(self) -> bool:
        """Whether the prior is fitted to the k-space. Another contrast would be pulled awry."""
        return self.alike or (self.plan.method.auto is not None and self.plan.takes_values)

    def attach(
        self, guide: Guide, scan: Prepared, slices: Sequence[int], spots: Tensor | None = None
    ) -> tuple[Prepared, Tensor | None]:
        """`Guide.attach`, with all that this plan reads and no more."""
        support = "support" in self.plan.method.uses
        return guide.attach(scan, slices, warped=self.warped, support=support, spots=spots)


def choose(plan: Plan, guide: Guide) -> Choice:
    """Try the plan's candidates on a few slices, and fall back to no prior unless one helps."""
    if guide.placed is None and guide.edges is None:
        return Choice(plan)
    what = "support" if guide.placed is None else "prior"
    if guide.placed is not None and guide.placed.blank:
        return Choice(
            plan.unaided(), verdict=Verdict(use="none", text="The prior is blank: it was not used.")
        )
    slices = _trial_slices(guide)
    if not slices:
        text = "The prior does not overlap the scan: it was not used."
        return Choice(plan.unaided(), verdict=Verdict(use="none", text=text))
    alike = guide.placed is not None and all(
        fmean(guide.likeness([index]) for index in volume) >= ALIKE_FROM for volume in slices
    )
    unlike = guide.placed is not None and not alike
    candidates = [Choice(each, alike) for each in plan.candidates()]
    if not candidates:
        text = f"The {what} was used as the settings ask, without a check that it helps."
        if doubtful := unlike and plan.takes_values:
            advice = ": try --trust auto" if plan.method.auto else ""
            text += f" It does not look like the scan, so it may mislead{advice}."
        return Choice(plan, alike, Verdict(use=_use(plan), text=text), doubtful)

    def trial(index: int) -> Tensor:
        return _errors(guide, index, [Choice(plan.unaided()), *candidates])

    indices = [index for volume in slices for index in volume]
    errors = torch.full((1 + len(candidates),), 1e-30)
    for some in filter(None, (indices[::2], indices[1::2])):
        errors += torch.stack(guide.workers.map(trial, some, f"Trying the {what}")).sum(0)
        gains = (10 * (errors[0] / errors[1:]).log10()).tolist()
        if max(gains) > PLAINLY:
            break
    ranked = sorted(zip(gains, plan.candidates(), strict=True), key=lambda pair: -pair[0])
    least = VALUES_IF_UNLIKE if unlike else -math.inf
    gain, chosen = next(pair for pair in ranked if pair[0] > least or not pair[1].takes_values)
    if gain < (WORTH_IF_UNLIKE if unlike else WORTH_IF_GUARDED if chosen.takes_values else WORTH):
        text = (
            f"The {what} was not used: held-out k-space was predicted hardly better with it than "
            "without. Is it of this patient, and in the right place?"
        )
        return Choice(plan.unaided(), alike, Verdict(use="none", text=text, gain=gain))
    text = f"The {what} helps: it predicts held-out k-space {gain:.1f} dB better than none."
    refused = not chosen.takes_values and any(each.plan.takes_values for each in candidates)
    if refused:
        text += " Only its edges were used, as its values did not help."
    if unlike:
        text += (
            " It does not look like the scan, so the change map means little. If it is not of "
            "another contrast, check the patient and the alignment."
        )
    return Choice(chosen, alike, Verdict(use=_use(chosen), text=text, gain=gain), unlike or refused)


def _errors(guide: Guide, index: int, choices: Sequence[Choice]) -> Tensor:
    """How badly each choice predicts held-out samples of one slice. The first has no prior."""
    whole = guide.prepare([index])
    held = held_out(whole, seed=index)
    scan = without(whole, held)
    scan = replace(scan, start=first_pass(scan))
    attached = {each.warped: each for each in choices[1:]}
    scans = {warped: each.attach(guide, scan, [index])[0] for warped, each in attached.items()}
    quick = choices[-1].plan.method.needs_prior
    errors = []
    for choice in choices:
        plan = choice.plan.at_most(TRIAL_ITERATIONS) if quick else choice.plan
        image = plan.run(scan if choice is choices[0] else scans[choice.warped]).x
        errors.append(prediction_error(whole, held, image))
    return torch.tensor(errors)


def _use(plan: Plan) -> str:
    return "full" if plan.takes_values else "edges"


def _trial_slices(guide: Guide) -> list[list[int]]:
    """For a few volumes, a few slices that hold much of the object and of the prior."""
    depth = guide.prepare.scan.grid.shape[0]
    usable = torch.ones(depth, dtype=torch.bool)
    if guide.placed is not None:
        area = guide.placed.covered.sum((1, 2))
        usable = area > area.max() / 2
    if not usable.any():
        return []
    chosen = []
    tried = spread(sorted(guide.prepare.filled), TRIAL_SLICES)
    for volume in tried:
        pool = [i for i in guide.prepare.typical_slices(depth, volume) if usable[i % depth]]
        pool = pool or (usable.nonzero()[:, 0] + volume * depth).tolist()
        parts = torch.tensor(pool).tensor_split(
            min(len(pool), math.ceil(TRIAL_SLICES / len(tried)))
        )
        chosen.append([int(part[len(part) // 2]) for part in parts])
    return chosen
