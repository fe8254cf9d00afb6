"""Summary tables and their escaping, numbers as text, and adjusted p-values.

Only drmperm builds these classes. They are named here for pickles to find them.
"""

from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._summary import Summary, Table

__all__ = ["ContrastResults", "Summary", "Table"]
