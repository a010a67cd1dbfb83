"""Where the bundled files and the default output folder are, in a checkout and in a wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_INSTALLED = (_PACKAGE / "resources").is_dir()


def resource_folder() -> Path:
    """The folder that holds the examples and the icon."""
    return _PACKAGE / "resources" if _INSTALLED else _PACKAGE.parents[1] / "resources"


def default_output_folder() -> Path:
    """`exports` in a checkout, and otherwise `exports` in the working folder."""
    return (Path.cwd() if _INSTALLED else _PACKAGE.parents[1]) / "exports"
