"""All that reads what earlier releases stored. No other folder knows of them.

``_formats`` takes content from formats 1 to 3 to format 4, and from 4 to 5.
``_pickles`` lets pickle find the private names of 0.1.0, and takes the objects that
0.1.0 pickled without a format to format 3.
"""

from drmperm._upgrade._pickles import install

__all__ = ["install"]
