"""The export formats, and the one function that writes them."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType

from htmpc.errors import InputError, require_choice
from htmpc.exporters.common import Check, Job, Rendered
from htmpc.files import PathLike, writable_folder, write_files
from htmpc.networks.model import Network
from htmpc.results import Result


@dataclass(frozen=True)
class Format:
    """`renderer` is "module:function" in this package, imported only when it is used."""

    summary: str
    suffix: str | None
    renderer: str


FORMATS = MappingProxyType(
    {
        "onnx": Format(
            "ONNX in Gemm, Clip and Add, for the Predict block and onnxruntime", ".onnx", "onnx_file:render"
        ),
        "onnx-relu": Format(
            "ONNX in Gemm, Relu and Add, for tools that have no Clip", ".onnx", "onnx_file:render_relu"
        ),
        "mat": Format("Weights, problem and test vectors, with an evaluator function", ".mat", "mat_file:render"),
        "m": Format("One MATLAB function that needs no toolbox", ".m", "m_file:render"),
        "simulink": Format(
            "The function, .mat and ONNX files, a model builder and a self-check", None, "simulink:render"
        ),
        "c": Format("C99 for a microcontroller or the C Caller block, with a self-test", ".c", "c_file:render"),
    }
)


@dataclass(frozen=True)
class ExportReport:
    """`next_steps` are lines to run in the folder. `footprint` gives the C code's size and work."""

    format: str
    files: tuple[Path, ...]
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]
    next_steps: str
    footprint: dict[str, int] = field(default_factory=dict)


def export(
    controller: Network | Result,
    path: PathLike,
    format: str | None = None,
    *,
    name: str = "controller",
    precision: str = "float",
) -> ExportReport:
    """Write a controller, after checking the files against it. Nothing is written if a check fails.

    `path` is a file whose ending gives the format, such as "controller.onnx", or else a folder,
    in which the files are called `name`. `precision` is "float" or "double", for C.
    """
    target = Path(path)
    implied = [key for key, entry in FORMATS.items() if entry.suffix == target.suffix.lower()]
    if format is None and not implied:
        raise InputError(f"Cannot tell the format from {target.name!r}: give one of {', '.join(FORMATS)}.", "format")
    format = implied[0] if format is None else format
    if format in implied and not target.is_dir():
        target, name = target.parent, target.stem
    reports, files = prepare(controller, target, [format], name, precision)
    write_files(files)
    return reports[0]


def prepare(
    controller: Network | Result,
    folder: Path,
    formats: Sequence[str],
    name: str = "controller",
    precision: str = "float",
) -> tuple[list[ExportReport], dict[Path, bytes]]:
    """Render and check without writing, so that several formats can be written together or not at all."""
    require_choice("precision", precision, ("float", "double"))
    for format in formats:
        require_choice("format", format, FORMATS)
    if not isinstance(controller, Network | Result):
        raise InputError("Only a Network or the Result of training can be exported.", "controller")
    writable_folder(folder)
    network = controller.network if isinstance(controller, Result) else controller
    notes = controller.warnings if isinstance(controller, Result) else ()
    job = Job(network, network.problem_or_error("exported"), _file_stem(name), precision, notes)
    reports, files = [], dict[Path, bytes]()
    for format in formats:
        module, function = FORMATS[format].renderer.split(":")
        rendered: Rendered = getattr(importlib.import_module(f"htmpc.exporters.{module}"), function)(job)
        contents = {folder / file: content for file, content in rendered.files.items()}
        files |= contents
        reports.append(
            ExportReport(
                format, tuple(contents), tuple(rendered.checks), job.warnings, rendered.next_steps, rendered.footprint
            )
        )
    return reports, files


def _file_stem(name: str) -> str:
    """A name is never a path."""
    kept = "".join(c if c.isprintable() and c not in '/\\:*?"<>|' else "_" for c in name)
    return kept.strip(". ")[:100] or "controller"
