"""Telling whether an input has changed, without reading it again where its dates have not."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchrecon.io.table import files_of


def fingerprint(path: Path, known: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """`content`, a digest of the bytes, and `stamp`, one of names, sizes and dates.

    The content is taken from `known` if the stamp is the same. A folder stands for the files in it.
    """
    try:
        named = files_of(path)
        files = [
            f for each in named for f in (sorted(each.rglob("*")) if each.is_dir() else [each])
        ]
        stats = [(file, file.stat()) for file in files if file.is_file()]
        dates = [(str(f), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for f, s in stats]
        stamp = hashlib.sha256(ascii((str(path), dates)).encode()).hexdigest()
        if known and known["stamp"] == stamp:
            return dict(known)
        # The name after the colon of `file.mat:name` says which part of the file is meant.
        part = path.name.rpartition(":")[2] if ":" in path.name else ""
        content = hashlib.sha256(ascii(part).encode())
        for file, _ in stats:
            with file.open("rb") as stream:
                content.update(hashlib.file_digest(stream, "sha256").digest())
        return {"stamp": stamp, "content": content.hexdigest()}
    except OSError:  # Its reader will name the cause.
        return {"stamp": None, "content": None}
