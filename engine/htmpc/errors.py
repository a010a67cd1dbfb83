"""The exceptions that htmpc raises on purpose."""

import difflib
from collections.abc import Iterable


class HtmpcError(Exception):
    """Base class. The message is a sentence meant for the user."""


class InputError(HtmpcError, ValueError):
    """An argument or a file is wrong.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    field : str, optional
        The argument or key at fault, or words for it. It is kept as an attribute, and may be None.
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class ChoiceNeeded(InputError):
    """A file can be read in several ways.

    Parameters
    ----------
    message : str
        The question.
    field : str, optional
        The argument that settles it.
    options : iterable of str, optional
        What that argument may be. Both are kept as attributes.
    """

    def __init__(self, message: str, field: str | None = None, options: Iterable[str] = ()) -> None:
        super().__init__(message, field)
        self.options = tuple(options)


class SolverError(HtmpcError):
    """No solution passed the check of the optimality conditions."""


class ProofError(HtmpcError):
    """A value found by search contradicts a bound, so that bound is wrong."""


class BudgetExceeded(HtmpcError):
    """The work needs more regions, time or memory than it was allowed."""


class ExportError(HtmpcError):
    """An export did not reproduce the network, so it was not written."""


class Cancelled(HtmpcError):
    """The work was cancelled before it had a result to keep.

    Parameters
    ----------
    message : str, optional
        A sentence for the user.
    """

    def __init__(self, message: str = "Cancelled.") -> None:
        super().__init__(message)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a sentence that rejects `word`: the nearest known word, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.55)
    if nearest:
        return f"did you mean '{by_lower[nearest[0]]}'?"
    return f"choose from {', '.join(by_lower.values())}."


def require_choice(field: str, word: object, known: Iterable[str]) -> None:
    options = list(known)
    if not isinstance(word, str) or word not in options:
        raise InputError(f"Unknown {field} {word!r}: {suggestion(str(word), options)}", field)


def require_type(field: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{field} must be of type {wanted}, not {type(value).__name__}.", field)
