"""All that reads what earlier releases stored. No other folder knows of them.

``_formats`` rewrites the content of an earlier format as today's. ``_pickles`` lets
pickle find the private names of 0.1.0, and gives every kind of object today's state.
"""

from drmperm._upgrade._pickles import install

__all__ = ["install"]
