"""Keeps linear algebra on one thread."""

import contextlib
from collections.abc import Iterator

from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def one_thread(uses_torch: bool) -> Iterator[None]:
    """Products this small run faster, and repeatably, on one thread. The caller's settings come back."""
    with contextlib.ExitStack() as stack:
        if uses_torch:
            import torch

            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
            stack.enter_context(torch.enable_grad())
        stack.enter_context(threadpool_limits(1))
        yield
