"""The order in which a BIDS subject's sessions took place."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from torchrecon.batch.names import natural
from torchrecon.errors import InputError
from torchrecon.io.delimited import read_rows

# Labels for what came first, which the alphabet would put after `post` or `6mo`.
FIRST = re.compile(r"ses-(pre|base|bl\d*$)", re.I)
LATER = re.compile(r"ses-(post|follow|fu|.*\d)", re.I)


def session_order(
    subject: Path, stamps: Mapping[str, Sequence[object]], warnings: list[str]
) -> dict[str, int]:
    """Each session's place by name, within which those that have a time are arranged by it.

    `stamps` holds, for each session, the times that its images' sidecars give.
    """
    sessions = sorted(stamps, key=lambda name: (not FIRST.match(name), natural(name)))
    listed = _rows(subject / f"{subject.name}_sessions.tsv", warnings)
    times = {}
    for session in sessions:
        scans = _rows(subject / session / f"{subject.name}_{session}_scans.tsv", warnings)
        written = (
            [row.get("acq_time") for row in listed if row.get("session_id") == session],
            [row.get("acq_time") for row in scans],
            stamps[session],
        )
        for texts in written:
            if found := [time for text in texts if (time := _time(text, session, warnings))]:
                times[session] = min(found)
                break
    timed = iter(sorted(times, key=times.__getitem__))
    order = [next(timed) if each in times else each for each in sessions]
    if len(times) < len(sessions) and _doubtful(sessions):
        warnings.append(
            f"{subject.name}'s sessions were taken in the order {', '.join(order)}: if that is "
            f"wrong, give each an acq_time in {subject.name}_sessions.tsv."
        )
    return {session: place for place, session in enumerate(order)}


def _doubtful(sessions: Sequence[str]) -> bool:
    """Whether the names leave the order open, as do `6mo` and `1yr`, or `pre2` and `post1`."""
    if _numbered(sessions):
        return False
    first, *rest = sessions
    later = all(LATER.match(name) and not FIRST.match(name) for name in rest)
    return not (FIRST.match(first) and later and _numbered(rest))


def _numbered(sessions: Sequence[str]) -> bool:
    """Whether the names differ only in their numbers."""
    return len({re.sub(r"\d+", "", name).casefold() for name in sessions}) == 1


def _time(text: object, session: str, warnings: list[str]) -> datetime | None:
    if text in (None, "", "n/a"):
        return None
    try:
        time = datetime.fromisoformat(str(text))
    except ValueError:
        warnings.append(f"the time '{text}' of {session} is not YYYY-MM-DDThh:mm:ss: it is unused.")
        return None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _rows(path: Path, warnings: list[str]) -> list[dict[str, str]]:
    try:
        rows = read_rows(path, "\t").rows if path.exists() else []
    except InputError as error:
        warnings.append(f"{error} Its times are unused.")
        return []
    return [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]
