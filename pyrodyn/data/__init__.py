"""Recordings, and reading them. Nothing imported here needs torch."""

from pyrodyn.data.dataset import Dataset
from pyrodyn.data.readers.formats.tables import read_table
from pyrodyn.data.readers.read import read
from pyrodyn.data.recording import Recording
from pyrodyn.data.scatter import scatter_matrices

__all__ = ["Dataset", "Recording", "read", "read_table", "scatter_matrices"]
