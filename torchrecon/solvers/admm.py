"""The alternating direction method of multipliers, known in imaging as split Bregman."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.batchwise import norm
from torchrecon.penalties import ConvexPenalty
from torchrecon.solvers.convergence import Callback, Monitor, Record, Solution, Stop, relative
from torchrecon.solvers.linear_steps import CGStep, LinearStep
from torchrecon.solvers.problem import Problem, Term

# Anything in (0, 2) converges, and 1 is plain ADMM. On images 1.8 halves the iterations.
RELAXATION = 1.8


def admm(
    problem: Problem,
    step: LinearStep | None = None,
    *,
    start: Tensor | Solution | None = None,
    relaxation: float = RELAXATION,
    stop: Stop = Stop(),
    callback: Callback | None = None,
) -> Solution:
    """Minimise a problem with convex penalties, by splitting off `z = K x` for each term.

    The state is `v = z + u` for each term, with `u` the scaled multiplier (Bregman's `b`). The
    gap `K x - z` is the step that `v` takes, so it vanishes only when both the primal and the
    dual residual do. The residual is that gap relative to `K x`, with terms weighted by `rho`.

    `start` is a first `x`, by default `Aᴴ data`, or an earlier solution to go on from. `step`
    solves the linear system, by default with conjugate gradients.
    """
    terms = problem.terms
    penalties = [_convex(term) for term in terms]
    step = step or CGStep(problem)
    back_projection = problem.operator.adjoint(problem.data)
    if isinstance(start, Solution):
        x, state = start.x, list(start.state)
    else:
        x = back_projection if start is None else start
        state = [term.operator(x) for term in terms]

    monitor = Monitor(stop, callback, x)
    for iteration in range(1, stop.iterations + 1):
        splits = [g.prox(v, 1 / t.rho) for g, t, v in zip(penalties, terms, state, strict=True)]
        rhs = back_projection
        for term, z, v in zip(terms, splits, state, strict=True):
            rhs = rhs.sub(term.operator.adjoint(v.sub(z, alpha=2)), alpha=term.rho)
        x = step(rhs, x)
        mapped = [term.operator(x) for term in terms]
        gaps = [kx - z for kx, z in zip(mapped, splits, strict=True)]
        state = [v.add(gap, alpha=relaxation) for v, gap in zip(state, gaps, strict=True)]
        if monitor.due(iteration):
            # The state keeps the reference away from zero where the answer is `K x = 0`.
            size = torch.maximum(_size(terms, mapped), _size(terms, state))
            if monitor.finished(Record(iteration, relative(_size(terms, gaps), size)), x, state):
                break
    return monitor.solution()


def _convex(term: Term) -> ConvexPenalty:
    if not isinstance(term.penalty, ConvexPenalty):
        raise TypeError(f"{type(term.penalty).__name__} is not convex: use dca, not admm")
    return term.penalty


def _size(terms: Sequence[Term], parts: Sequence[Tensor]) -> Tensor:
    squares = [term.rho * norm(part).square() for term, part in zip(terms, parts, strict=True)]
    return torch.stack(squares).sum(0).sqrt()
