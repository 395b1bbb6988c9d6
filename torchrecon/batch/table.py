"""What speaks for the whole study in the output folder: the table and the summary."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import fields

from torchrecon.batch.names import SUMMARY, TABLE
from torchrecon.batch.store import Store
from torchrecon.evaluation.row import Row

# Where a spreadsheet would start a formula. In many countries it splits lines at semicolons.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def write_table(rows: Iterable[Row], store: Store) -> None:
    """Write the table if it has changed, and then remove the summary, which is out of date."""
    columns, text = [field.name for field in fields(Row)], io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(getattr(row, column)) for column in columns] for row in rows)
    if not store.holds(TABLE, text.getvalue()):
        (store.folder / SUMMARY).unlink(missing_ok=True)
        store.write(TABLE, text.getvalue())


def write_summary(rows: Sequence[Row], name: str, store: Store) -> None:
    """Write the summary if `write_table` has removed it, or there never was one."""
    if not (store.folder / SUMMARY).exists():
        from torchrecon.evaluation.summary import summary  # matplotlib is slow to import.

        store.write(SUMMARY, summary(rows, name, TABLE))


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        value = (" | " if value and isinstance(value[0], str) else " ").join(map(str, value))
    return FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
