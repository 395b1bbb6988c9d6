"""Choosing a method, and checking the settings that it is given."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torchrecon.errors import InputError
from torchrecon.mri.methods import METHODS, Method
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


RULES = {
    "lam": Rule("--lambda", "above 0", lambda v: isinstance(v, Real) and 0 < float(v) < math.inf),
    "weight": Rule("--weight", "from 0 to 1", _share),
    "nu": Rule("--nu", "from 0 to 1", _share),
    "form": Rule("--form", "per-pixel or printed", lambda v: v in ("per-pixel", "printed")),
    "trust": Rule("--trust", "from 0 to 1", _share),
    "iterations": Rule(
        "--iterations", "1 or more", lambda v: isinstance(v, Integral) and int(v) >= 1
    ),
}


@dataclass(frozen=True)
class Plan:
    """A method with a value for each of its settings."""

    name: str
    method: Method
    settings: Mapping[str, Any]


def make_plan(
    method: str | MethodFunction, given: Mapping[str, Any], *, prior: bool, support: bool
) -> Plan:
    """Check a request, and fill in the defaults. Whatever the method would ignore is an error."""
    if prior and support:
        raise InputError("give either --prior or --support, not both.")
    if method == "auto":
        method = "guided" if prior else "l1-l2" if support else "adaptive"
    if callable(method):
        name = getattr(method, "__name__", "custom")
        entry = Method(method, "", uses=("prior", "support"))
    elif method in METHODS:
        name, entry = method, METHODS[method]
    else:
        raise InputError(f"unknown method '{method}': use one of auto, {', '.join(METHODS)}.")

    if (prior and not entry.uses) or (support and "support" not in entry.uses):
        flag = "--prior" if prior else "--support"
        raise InputError(f"method {name} would ignore {flag}: leave it out, or use --method auto.")
    if entry.uses == ("prior",) and not prior:
        raise InputError(f"method {name} needs an earlier scan: pass --prior.")
    if "weight" in given and "support" in entry.uses and not (prior or support):
        raise InputError("--weight applies on a support: pass --prior or --support too.")

    parameters = list(inspect.signature(entry.load()).parameters.values())[1:]
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    for key, value in given.items():
        rule = RULES[key]
        if key not in (p.name for p in parameters):
            raise InputError(f"method {name} would ignore {rule.flag}: leave it out.")
        if not rule.holds(value):
            raise InputError(f"{rule.flag} must be {rule.wanted}, not {value}.")
    return Plan(name, entry, defaults | dict(given))
