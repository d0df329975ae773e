"""A self-contained HTML report, and tables that are safe to open in a spreadsheet."""

from pyrodyn.report.page import write
from pyrodyn.report.tables import write_csv

__all__ = ["write", "write_csv"]
