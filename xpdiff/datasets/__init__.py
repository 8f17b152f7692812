"""The paper's data set, and a reader for tables of your own."""

from xpdiff.datasets._banknote import DataNotFoundError, DownloadError, banknote
from xpdiff.datasets._table import Table, read_table

__all__ = ["DataNotFoundError", "DownloadError", "Table", "banknote", "read_table"]
