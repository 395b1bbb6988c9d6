"""Checking a method's settings."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

from torchrecon.errors import InputError
from torchrecon.sparse.methods import ALL_METHODS, JOINT_METHODS

Rule = tuple[str, Callable[[Any], bool]]
"""What a setting must be, in words and as a test."""


def _within(low: float, high: float, words: str) -> Rule:
    return words, lambda v: isinstance(v, Real) and low <= float(v) <= high and math.isfinite(v)


def _one_of(*choices: str) -> Rule:
    return f"{', '.join(choices[:-1])} or {choices[-1]}", lambda value: value in choices


_SHARE = _within(0, 1, "from 0 to 1")
_POSITIVE = _within(math.ulp(0), math.inf, "above 0")
_COUNT: Rule = (
    "a whole number from 1 to 1e9",
    lambda v: isinstance(v, Integral) and 0 < int(v) <= 1e9,
)
RULES = {
    "lam": _within(1e-10, 1e10, "from 1e-10 to 1e10"),
    "weight": _SHARE,
    "nu": _SHARE,
    "p": _SHARE,
    "alike": _SHARE,
    "energy": _within(math.ulp(0), 1, "above 0 and at most 1"),
    "knee": _POSITIVE,
    "unit": _POSITIVE,
    "sparsity": _COUNT,
    "iterations": _COUNT,
    "tolerance": _SHARE,
    "solver": _one_of("auto", "admm", "interior-point"),
    "step": _one_of("normalised", "unit"),
    "projection": _one_of("surrogate", "exact"),
    "weighting": (
        "inverse, exp, tanh or a number from 0 to 1",
        lambda v: v in ("inverse", "exp", "tanh") or _SHARE[1](v),
    ),
}
JOINT_RULES = RULES | {
    "p": ("1 or 2", lambda v: v in (1, 2)),
    "order": ("a whole number from 0 to 8", lambda v: isinstance(v, Integral) and v in range(9)),
    "form": _one_of("pooled", "printed", "inverse-variance"),
}
WITHOUT_FLAG = ("alike", "energy", "knee", "tolerance", "unit")


def checked_settings(method: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are not `None`. One that is impossible, missing or of no use is an error."""
    given = {key: _plain(key, value) for key, value in settings.items() if value is not None}
    if not isinstance(method, str) or method not in ALL_METHODS:
        raise InputError(f"unknown method '{method}': use one of {', '.join(ALL_METHODS)}.")
    parameters = list(inspect.signature(ALL_METHODS[method].load()).parameters.values())[1:]
    taken = {parameter.name for parameter in parameters}
    # A support stands for weights, but only where they are a penalty's, which is optional.
    if any(p.name == "weights" and p.default is not p.empty for p in parameters):
        taken |= {"support", "weight"}
        if "support" in given and "weights" in given:
            raise InputError("give either --support or --weights, not both.")
        if "weight" in given and "support" not in given:
            raise InputError("--weight applies on a support: pass --support too.")
    rules = JOINT_RULES if method in JOINT_METHODS else RULES
    for key, value in given.items():
        if key not in taken:
            raise InputError(f"method {method} would ignore {_flag(key)}: leave it out.")
        if key in rules and not rules[key][1](value):
            raise InputError(f"{_flag(key)} must be {rules[key][0]}, not {value}.")
    if missing := [p.name for p in parameters if p.default is p.empty and p.name not in given]:
        raise InputError(f"method {method} needs {' and '.join(map(_flag, missing))}.")
    return given


def _plain(key: str, value: Any) -> Any:
    """A number may come as a tensor, as from `(x != 0).sum()`."""
    return value.item() if key in JOINT_RULES and getattr(value, "ndim", None) == 0 else value


def _flag(setting: str) -> str:
    if setting in WITHOUT_FLAG:
        return setting
    return "--lambda" if setting == "lam" else f"--{setting}"
