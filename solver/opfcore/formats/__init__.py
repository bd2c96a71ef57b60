"""Reads and writes case files. `reading` picks a reader, and every reader returns a `Draft`."""

from opfcore.formats.reading import CaseReport, case_content, check_case, from_pypower, read_case
from opfcore.formats.writing import write_case

__all__ = ["CaseReport", "case_content", "check_case", "from_pypower", "read_case", "write_case"]
