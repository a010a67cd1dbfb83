"""Where the bundled files and the default output folder are, in a checkout and in a wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_INSTALLED = (_PACKAGE / "resources").is_dir()


def resource_folder() -> Path:
    """Where the examples and the icon are.

    Returns
    -------
    Path
        `resources` in a checkout, or in the installed package.
    """
    return _PACKAGE / "resources" if _INSTALLED else _PACKAGE.parents[1] / "resources"


def default_output_folder() -> Path:
    """Where the command line and the app write unless they are told otherwise.

    Returns
    -------
    Path
        `exports` in a checkout, and otherwise in the working folder. It need not exist.
    """
    return (Path.cwd() if _INSTALLED else _PACKAGE.parents[1]) / "exports"
