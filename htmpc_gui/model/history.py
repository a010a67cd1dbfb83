"""Undo and redo, for every edit of a session."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Place:
    """Where an edit was made: the step, words for what was done, and the page's own name for the field.

    `tabs` are the scenarios that it may be found in, before and after.
    """

    step: str
    what: str
    field: str = ""
    tabs: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Edit:
    place: Place
    undo: Callable[[], None]
    redo: Callable[[], None]


class History:
    """Edits of one field in a row are one edit, until `seal` says that the user has finished with it."""

    def __init__(self) -> None:
        self._done: list[_Edit] = []
        self._undone: list[_Edit] = []
        self._open = False

    @property
    def to_undo(self) -> Place | None:
        return self._done[-1].place if self._done else None

    @property
    def to_redo(self) -> Place | None:
        return self._undone[-1].place if self._undone else None

    def record(self, place: Place, undo: Callable[[], None], redo: Callable[[], None]) -> bool:
        """Says whether the edit continues the last one."""
        last = self.to_undo if self._open and place.field else None
        continues = last is not None and (last.step, last.field) == (place.step, place.field)
        if continues:
            first = self._done.pop()
            place, undo = replace(first.place, tabs=(*first.place.tabs[:1], *place.tabs[-1:])), first.undo
        self._done.append(_Edit(place, undo, redo))
        self._undone, self._open = [], True
        return continues

    def seal(self) -> None:
        self._open = False

    def undo(self) -> Place | None:
        if place := self.to_undo:
            self.seal()
            self._undone.append(edit := self._done.pop())
            edit.undo()
        return place

    def redo(self) -> Place | None:
        if place := self.to_redo:
            self.seal()
            self._done.append(edit := self._undone.pop())
            edit.redo()
        return place
