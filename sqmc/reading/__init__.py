"""Users' data files: one reader for every format, and a CSV writer for results."""

from .reader import read_series
from .series import TimeSeries
from .writer import write_csv

__all__ = ["TimeSeries", "read_series", "write_csv"]
