"""Choosing a method, and checking the settings that it is given."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from torchrecon.errors import InputError
from torchrecon.mri.methods import ALL_METHODS, JOINT_METHODS, NO_PRIOR, Method
from torchrecon.mri.prepared import Prepared
from torchrecon.solvers import Solution

MethodFunction = Callable[..., Solution]


@dataclass(frozen=True)
class Rule:
    """What a setting may be."""

    flag: str
    wanted: str
    holds: Callable[[Any], bool]


def _share(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) <= 1


def _strength(value: Any) -> bool:
    """Below this range the linear step amplifies float32's rounding until it swamps the image."""
    return isinstance(value, Real) and 1e-3 <= float(value) <= 1e4


RULES = {
    "lam": Rule("--lambda", "from 0.001 to 10000, in units of the noise", _strength),
    "weight": Rule("--weight", "auto, or from 0 to 1", lambda v: v == "auto" or _share(v)),
    "nu": Rule("--nu", "from 0 to 1", _share),
    "form": Rule("--form", "per-pixel or printed", lambda v: v in ("per-pixel", "printed")),
    "p": Rule("--p", "1 or 2", lambda v: v in (1, 2)),
    "order": Rule("--order", "from 0 to 8", lambda v: isinstance(v, Integral) and v in range(9)),
    "trust": Rule("--trust", "auto, or from 0 to 1", lambda v: v == "auto" or _share(v)),
    "iterations": Rule(
        "--iterations", "1 or more", lambda v: isinstance(v, Integral) and int(v) >= 1
    ),
}
JOINT_FORM = Rule("--form", "pooled or printed", lambda v: v in ("pooled", "printed"))


@dataclass(frozen=True)
class Plan:
    """A method with a value for each of its settings, of which one may still be `auto`.

    A plan that is not `aided` hides the prior and the support from its method. It is
    `automatic` if the method was left to `auto`.
    """

    name: str
    method: Method
    settings: Mapping[str, Any]
    given: Mapping[str, Any]
    aided: bool = True
    automatic: bool = False

    def run(self, scan: Prepared) -> Solution:
        scan = scan if self.aided else replace(scan, prior=None, support=None)
        solution = self.method.load()(scan, **self.settings)
        if not (isinstance(solution, Solution) and solution.x.ndim == 4):
            raise InputError(
                f"method {self.name} must return a Solution whose x is [slice, set, H, W], as "
                "`scan.solve(...)` and `Solution.direct(scan.zero_filled())` are."
            )
        return solution

    @property
    def joint(self) -> bool:
        """Whether it reads each repeat, and not only their mean."""
        return self.method in JOINT_METHODS.values()

    @property
    def takes_values(self) -> bool:
        """Whether it draws on a prior's values, and not only on its edges."""
        return "prior" in self.method.uses and self.settings.get("trust") != 0

    def candidates(self, edges_only: bool) -> list["Plan"]:
        """A plan for each value that `auto` may take, or none if nothing is left to choose."""
        if self.method.auto is None or self.settings[self.method.auto[0]] != "auto":
            return []
        key, values = self.method.auto
        plans = [replace(self, settings={**self.settings, key: value}) for value in values]
        suited = [plan for plan in plans if plan.takes_values != edges_only]
        return suited or plans

    def for_sampling(self, complete: bool) -> "Plan":
        """With nothing to fill in and nothing asked for, users expect the plain transform."""
        if complete and self.automatic and self.name == NO_PRIOR and not self.given:
            return make_plan("zero-filled", {}, prior=False, support=False)
        return replace(self, automatic=False)

    def unaided(self) -> "Plan":
        """What runs when the prior or the support turns out to be of no use."""
        if self.method.uses == ("prior",):
            shared = {key: self.given.get(key) for key in ("lam", "iterations")}
            return make_plan(NO_PRIOR, shared, prior=False, support=False)
        neutral = {self.method.auto[0]: 1.0} if self.method.auto else {}
        return replace(self, settings={**self.settings, **neutral}, aided=False)


def make_plan(
    method: str | MethodFunction,
    given: Mapping[str, Any],
    *,
    prior: bool,
    support: bool,
    repeats: bool = False,
) -> Plan:
    """Check a request, and fill in the defaults. Whatever the method would ignore is an error."""
    given = {key: value for key, value in given.items() if value is not None}
    if prior and support:
        raise InputError("give either --prior or --support, not both.")
    if automatic := method == "auto":
        method = "guided" if prior else "l1-l2" if support else "vbjs" if repeats else NO_PRIOR
    if callable(method):
        name = getattr(method, "__name__", "custom")
        entry = Method(method, "", uses=("prior", "support"))
    elif method in ALL_METHODS:
        name, entry = method, ALL_METHODS[method]
    else:
        raise InputError(f"unknown method '{method}': use one of auto, {', '.join(ALL_METHODS)}.")

    if (prior and not entry.uses) or (support and "support" not in entry.uses):
        flag = "--prior" if prior else "--support"
        raise InputError(f"method {name} would ignore {flag}: leave it out, or use --method auto.")
    if entry.uses == ("prior",) and not prior:
        raise InputError(f"method {name} needs an earlier scan: pass --prior.")
    joint = entry in JOINT_METHODS.values()
    if joint and not repeats:
        raise InputError(f"method {name} needs repeats: give several scans, or use --method auto.")
    if "weight" in given and "support" in entry.uses and entry.auto and not (prior or support):
        raise InputError("--weight applies on a support: pass --prior or --support too.")

    parameters = list(inspect.signature(entry.load()).parameters.values())[1:]
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    for key, value in given.items():
        rule = JOINT_FORM if joint and key == "form" else RULES.get(key)
        if not any(p.name == key or p.kind is p.VAR_KEYWORD for p in parameters):
            raise InputError(
                f"method {name} would ignore {rule.flag if rule else key}: leave it out."
            )
        if rule and not callable(method) and not rule.holds(value):
            raise InputError(f"{rule.flag} must be {rule.wanted}, not {value}.")
    if entry.auto and (prior or support):
        defaults[entry.auto[0]] = "auto"
    plan = Plan(name, entry, defaults | given, given, automatic=automatic)
    return plan if prior or support or not entry.uses else plan.unaided()
