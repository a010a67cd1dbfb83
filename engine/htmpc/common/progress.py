"""The one argument through which long work reports and is cancelled."""

from collections.abc import Callable
from dataclasses import dataclass

from htmpc.errors import Cancelled


@dataclass(frozen=True)
class Update:
    """`fraction` runs from 0 to 1 within a stage. `partial` is the result so far, if there is one."""

    stage: str
    fraction: float | None = None
    message: str = ""
    partial: object = None


class Progress:
    """Passes updates to `on_update`. Work stops after `cancel()`, or once `should_cancel()` is true."""

    def __init__(
        self,
        on_update: Callable[[Update], None] | None = None,
        should_cancel: Callable[[], bool] | None = None,
    ) -> None:
        self._on_update = on_update
        self._should_cancel = should_cancel
        self._cancelled = False

    def cancel(self) -> None:
        self._cancelled = True

    @property
    def cancelled(self) -> bool:
        return self._cancelled or (self._should_cancel is not None and self._should_cancel())

    def check(self) -> None:
        """Raise `Cancelled` if the work should stop."""
        if self.cancelled:
            raise Cancelled

    def report(self, stage: str, fraction: float | None = None, message: str = "", partial: object = None) -> None:
        if self._on_update is not None:
            self._on_update(Update(stage, fraction, message, partial))
