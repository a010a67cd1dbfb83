"""The one argument through which long work reports and is cancelled."""

from collections.abc import Callable
from dataclasses import dataclass

from htmpc.errors import Cancelled


@dataclass(frozen=True)
class Update:
    """One report from work in progress.

    Attributes
    ----------
    stage : str
        What is being done.
    fraction : float or None
        From 0 to 1 within the stage, where that is known.
    message : str
        A detail for the user.
    partial : object
        The result so far, or None: a `Snapshot` while training, and a `Certificate` while certifying.
    """

    stage: str
    fraction: float | None = None
    message: str = ""
    partial: object = None


class Progress:
    """The one argument through which long work reports, and is cancelled.

    Parameters
    ----------
    on_update : callable, optional
        Takes each `Update`, in the thread that does the work.
    should_cancel : callable, optional
        Is asked often, and ends the work by returning True.

    Examples
    --------
    >>> import htmpc
    >>> stages = set()
    >>> progress = htmpc.Progress(lambda update: stages.add(update.stage))
    >>> data = htmpc.generate_data(htmpc.load_problem("mpt-scalar"), htmpc.Recipe(10, 10, 100), progress=progress)
    >>> stages
    {'Generating data'}
    """

    def __init__(
        self,
        on_update: Callable[[Update], None] | None = None,
        should_cancel: Callable[[], bool] | None = None,
    ) -> None:
        self._on_update = on_update
        self._should_cancel = should_cancel
        self._cancelled = False

    def cancel(self) -> None:
        """Ask the work to stop. Any thread may call this."""
        self._cancelled = True

    @property
    def cancelled(self) -> bool:
        """Whether the work should stop."""
        return self._cancelled or (self._should_cancel is not None and self._should_cancel())

    def check(self) -> None:
        """Stop here if the work should.

        Raises
        ------
        Cancelled
            If `cancelled` is true.
        """
        if self.cancelled:
            raise Cancelled

    def report(self, stage: str, fraction: float | None = None, message: str = "", partial: object = None) -> None:
        """Pass an `Update` to `on_update`.

        Parameters
        ----------
        stage, fraction, message, partial
            As in `Update`.
        """
        if self._on_update is not None:
            self._on_update(Update(stage, fraction, message, partial))
