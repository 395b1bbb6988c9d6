"""What is to be done to the cases: checked once, then laid out as jobs."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchrecon.batch.case import Case
from torchrecon.batch.job import Job
from torchrecon.errors import InputError
from torchrecon.io.formats import read_array, read_mask
from torchrecon.mri.methods import ALL_METHODS, JOINT_METHODS
from torchrecon.mri.settings import RULES, Plan, make_plan
from torchrecon.mri.simulation import DEFAULT_ACCEL, simulate


@dataclass(frozen=True)
class Design:
    """The arguments of `run_batch`, by where they go. None is `None` or at its default."""

    methods: Sequence[str]
    settings: Mapping[str, Any]
    amounts: Mapping[str, Sequence[float]]
    simulation: Mapping[str, Any]
    reading: Mapping[str, Any]
    files: Mapping[str, Path]
    flags: Sequence[str]

    @classmethod
    def of(cls, method: str | Iterable[str], options: Mapping[str, Any]) -> "Design":
        rest = {key: value for key, value in options.items() if value is not None}

        def take(*keys: str) -> dict[str, Any]:
            return {key: rest.pop(key) for key in keys if key in rest}

        settings, reading = take(*RULES), take("axes", "size")
        amounts = {key: _several(value) for key, value in take("lines", "accel").items()}
        files = {k: Path(v).absolute() for k, v in take("mask", "maps", "trajectory").items()}
        flags = [key for key, on in take("aligned", "complex", "change_maps").items() if on]
        known = inspect.signature(simulate).parameters
        if unknown := [key for key in rest if key not in known or key == "image"]:
            raise TypeError(f"run_batch() got an unexpected keyword argument '{unknown[0]}'")
        simulation = {key: value for key, value in rest.items() if value != known[key].default}
        return cls(_several(method), settings, amounts, simulation, reading, files, flags)

    def jobs(self, cases: Sequence[Case]) -> list[Job]:
        """Refuses what would fail for every case, and what every case would ignore."""
        self._check_methods(cases)
        self._check_sampling(cases)
        return [job for case in cases for job in self._jobs(case)]

    def _jobs(self, case: Case) -> Iterator[Job]:
        methods = {name: self._settings(name, case) for name in self.methods}
        flags = tuple(flag for flag in self.flags if flag == "complex" or "prior" in case.files)
        if not case.simulated:
            yield Job(case, "measured", {**case.files, **self.files}, self.reading, methods, flags)
        elif "mask" in self.files:
            files = {**case.files, "mask": self.files["mask"]}
            yield Job(case, "mask", files, self.simulation, methods, flags)
        else:
            for key, values in (self.amounts or {"accel": [DEFAULT_ACCEL]}).items():
                for value in values:
                    options = {**self.simulation, key: value}
                    yield Job(case, f"{key}{value:.15g}", case.files, options, methods, flags)

    def _settings(self, method: str, case: Case) -> dict[str, Any]:
        """Those that this method may take for this case."""
        plans = self._plans(method, case) if applies(method, case) else []
        return {key: value for plan in plans for key, value in plan.given.items()}

    def _plans(self, method: str, case: Case) -> list[Plan]:
        """Whether a raw scan has repeats, and so what `auto` is, shows only once it is read."""
        if method in JOINT_METHODS:
            return [plan_for(method, self.settings, case, repeats=True)]
        possible = ["repeats" in self.simulation] if case.simulated else [False, True]
        return [plan_for(method, self.settings, case, repeats) for repeats in possible]

    def _check_methods(self, cases: Sequence[Case]) -> None:
        kinds = {frozenset(case.files): case for case in cases}.values()
        single = "repeats" not in self.simulation and all(case.simulated for case in kinds)
        used = set[str]()
        for method in self.methods:
            if method != "auto" and method not in ALL_METHODS:
                make_plan(method, {}, prior=False, support=False)  # It words the refusal.
            if method in JOINT_METHODS and single:
                raise InputError(f"method {method} needs repeats: pass --repeats too.")
            if not any(applies(method, case) for case in kinds):
                raise InputError(
                    f"method {method} needs an earlier scan, and no case has one: use a BIDS data "
                    "set with sessions, or a manifest with a column prior."
                )
            used.update(*(self._settings(method, case) for case in kinds))
        if unused := [RULES[key].flag for key in self.settings if key not in used]:
            raise InputError(f"{', '.join(self.methods)} would ignore {unused[0]}: leave it out.")
        if not any("prior" in case.files for case in kinds):
            _refuse([flag for flag in self.flags if flag != "complex"], "no case has a prior")

    def _check_sampling(self, cases: Sequence[Case]) -> None:
        if all(case.simulated for case in cases):
            for_scans = [*self.reading, *(key for key in self.files if key != "mask")]
            _refuse(for_scans, "no case is a raw scan")
        if not any(case.simulated for case in cases):
            _refuse([*self.amounts, *self.simulation], "raw scans are reconstructed as they are")
        if len(self.amounts) + ("mask" in self.files) > 1:
            raise InputError("give only one of --lines, --accel and --mask.")
        for key, values in self.amounts.items():
            if wrong := [value for value in values if not value >= 1]:
                raise InputError(f"--{key} must be 1 or more, not {wrong[0]}.")
        for role, path in self.files.items():
            read_mask(path) if role == "mask" else read_array(path)
        # A tiny simulation finds the faults that do not depend on an image.
        amount: dict[str, Any] = dict.fromkeys(self.amounts, 2)
        if "mask" in self.files:
            amount = {"mask": torch.ones(16, 16)}
        simulate(torch.ones(16, 16).tril(), **{**self.simulation, **amount, "slices": None})


def applies(method: str, case: Case) -> bool:
    """Whether the case has the prior that the method may need."""
    return method == "auto" or ALL_METHODS[method].uses != ("prior",) or "prior" in case.files


def aids(method: str, case: Case) -> dict[str, bool]:
    """Which of the case's prior and support the method is given."""
    uses = ("prior", "support") if method == "auto" else ALL_METHODS[method].uses
    prior = "prior" in case.files and bool(uses)
    return {"prior": prior, "support": not prior and "support" in case.files and "support" in uses}


def plan_for(method: str, settings: Mapping[str, Any], case: Case, repeats: bool) -> Plan:
    """The method with those of the settings that it takes."""
    known = aids(method, case)
    taken = {*make_plan(method, {}, **known, repeats=repeats).settings}
    taken -= set() if any(known.values()) else {"weight"}
    given = {key: value for key, value in settings.items() if key in taken}
    return make_plan(method, given, **known, repeats=repeats)


def _several(value: Any) -> list[Any]:
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not (distinct := list(dict.fromkeys(values))):
        raise InputError("a list of methods, lines or accelerations is empty: name at least one.")
    return distinct


def _refuse(options: Sequence[str], reason: str) -> None:
    if options:
        flag = "--" + options[0].replace("_", "-")
        raise InputError(f"{flag} would be ignored, as {reason}: leave it out.")
