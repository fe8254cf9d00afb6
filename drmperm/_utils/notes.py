"""What a reader must be told: a sentence for the summary, which may also warn."""

from collections.abc import Iterable
from typing import NamedTuple

from drmperm._utils.checks import warn


class Note(NamedTuple):
    """A sentence of a summary, and the class of its warning if it gives one."""

    text: str
    category: type[Warning] | None = None

    def __str__(self) -> str:
        return self.text


def as_notes(texts: Iterable[str], category: type[Warning] | None = None) -> list[Note]:
    """Make notes of sentences that are all of one kind."""
    return [Note(text, category) for text in texts]


def give_warnings(notes: Iterable[Note]) -> None:
    """Warn once for each distinct note that has a category."""
    for note in dict.fromkeys(notes):
        if note.category:
            warn(note.category(note.text))
