"""Linear model predictive control as a small HardTanh network.

The public API is what `dir(htmpc)` lists, the module `htmpc.descriptions` included. Each name loads on first use,
which keeps `import htmpc` and the command line quick.

In shapes, n counts the states, m the inputs, N the steps of the horizon and p the entries of the law's input vector,
which `Problem.vector_names` names. Signals are in the problem's own units. An error is a fraction of the input range.
"""

import lazy_loader

from htmpc.version import __version__ as __version__

__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
