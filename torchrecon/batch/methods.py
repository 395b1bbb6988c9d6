"""What a method gets from a case, where one command serves several methods and cases."""

from collections.abc import Mapping
from typing import Any

from torchrecon.batch.case import Case
from torchrecon.mri.methods import ALL_METHODS
from torchrecon.mri.settings import Plan, make_plan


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
