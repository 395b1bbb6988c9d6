"""Room for what must be unpacked or reordered before it can be read slice by slice."""

import tempfile
import threading
import weakref

from torchrecon.errors import InputError

# Less than this stays in memory, where it is small beside what torch itself takes.
IN_MEMORY_BYTES = 2**26


class Scratch:
    """`size` bytes for any thread, in a temporary file that goes when this object does."""

    def __init__(self, size: int, name: str) -> None:
        self.size, self.name, self.lock = size, name, threading.Lock()
        self.file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def write(self, start: int, content: bytes) -> None:
        try:
            with self.lock:
                if self.size > IN_MEMORY_BYTES:
                    self.file.rollover()
                self.file.seek(start)
                self.file.write(content)
                self.file.flush()
        except OSError as error:
            raise InputError(
                f"{self.name} needs {self.size / 1e9:.1f} GB in the folder for temporary files "
                f"({error.strerror}). Set TMPDIR to one with room."
            ) from error

    def read(self, start: int, count: int) -> bytes:
        with self.lock:
            self.file.seek(start)
            return self.file.read(count)
