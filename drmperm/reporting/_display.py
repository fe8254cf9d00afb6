"""How results show themselves, at a prompt and in a notebook."""

import html
from abc import abstractmethod

import pandas as pd

# Show every column in full, and keep a notebook from reading "$a$" as mathematics.
_OPTIONS = (
    *("display.max_columns", None, "display.max_colwidth", None),
    *("display.html.use_mathjax", False, "display.notebook_repr_html", True),
)


class ShownAsTable:
    """Results whose ``repr`` is a line of text and a table."""

    @abstractmethod
    def _shown(self) -> tuple[str, pd.DataFrame]:
        """Return the line and the table."""

    def __repr__(self) -> str:
        heading, table = self._shown()
        with pd.option_context(*_OPTIONS):
            return f"{heading}\n{table!r}"

    def _repr_html_(self) -> str:
        heading, table = self._shown()
        with pd.option_context(*_OPTIONS):
            body = table._repr_html_()
        return (
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(heading)}</p>{body}'
        )
