"""Linear model predictive control as a small HardTanh network.

The names here, and the module `htmpc.descriptions`, are the public API. Each loads on first use,
which keeps `import htmpc` and the command line quick.
"""

import importlib
from typing import TYPE_CHECKING

from htmpc.version import __version__ as __version__

if TYPE_CHECKING:
    from htmpc.assessment.records import Metrics as Metrics
    from htmpc.certificates.certifier import certify as certify
    from htmpc.certificates.lipschitz import local_lipschitz_bound as local_lipschitz_bound
    from htmpc.certificates.lipschitz import product_of_norms as product_of_norms
    from htmpc.certificates.noise import NoiseBands as NoiseBands
    from htmpc.certificates.noise import default_epsilon as default_epsilon
    from htmpc.certificates.noise import noise_bands as noise_bands
    from htmpc.certificates.records import Certificate as Certificate
    from htmpc.certificates.report import save_report as save_report
    from htmpc.certificates.slope_bounds import fast_lipschitz_bound as fast_lipschitz_bound
    from htmpc.curves import save_columns as save_columns
    from htmpc.curves import save_curves as save_curves
    from htmpc.data import Dataset as Dataset
    from htmpc.data import Recipe as Recipe
    from htmpc.data import generate_data as generate_data
    from htmpc.design_file import load_design as load_design
    from htmpc.design_file import save_design as save_design
    from htmpc.designs import Design as Design
    from htmpc.designs import design as design
    from htmpc.errors import BudgetExceeded as BudgetExceeded
    from htmpc.errors import Cancelled as Cancelled
    from htmpc.errors import ChoiceNeeded as ChoiceNeeded
    from htmpc.errors import ExportError as ExportError
    from htmpc.errors import HtmpcError as HtmpcError
    from htmpc.errors import InputError as InputError
    from htmpc.errors import ProofError as ProofError
    from htmpc.errors import SolverError as SolverError
    from htmpc.exact.budget import Budget as Budget
    from htmpc.exact.construction import min_max_network as min_max_network
    from htmpc.exact.law import ExplicitLaw as ExplicitLaw
    from htmpc.exact.minmax import MinMax as MinMax
    from htmpc.exact.regions import explicit_law as explicit_law
    from htmpc.exporters.c_file import c_footprint as c_footprint
    from htmpc.exporters.registry import FORMATS as FORMATS
    from htmpc.exporters.registry import ExportReport as ExportReport
    from htmpc.exporters.registry import export as export
    from htmpc.exporters.registry import export_formats as export_formats
    from htmpc.files import write_file as write_file
    from htmpc.importers.matrix_text import format_matrix as format_matrix
    from htmpc.importers.matrix_text import parse_matrix as parse_matrix
    from htmpc.importers.matrix_text import read_matrix as read_matrix
    from htmpc.importers.workspace import Imported as Imported
    from htmpc.importers.workspace import import_problem as import_problem
    from htmpc.locations import default_output_folder as default_output_folder
    from htmpc.locations import resource_folder as resource_folder
    from htmpc.networks.model import Layer as Layer
    from htmpc.networks.model import Network as Network
    from htmpc.problems.definition import Problem as Problem
    from htmpc.problems.toml_file import example_names as example_names
    from htmpc.problems.toml_file import load_problem as load_problem
    from htmpc.problems.toml_file import save_problem as save_problem
    from htmpc.progress import Progress as Progress
    from htmpc.progress import Update as Update
    from htmpc.qp.condensed import condense as condense
    from htmpc.qp.first_order import GradientMPC as GradientMPC
    from htmpc.qp.solver import ExactMPC as ExactMPC
    from htmpc.qp.solver import Solution as Solution
    from htmpc.qp.solver import solve as solve
    from htmpc.results import Checkpoint as Checkpoint
    from htmpc.results import Result as Result
    from htmpc.results import Snapshot as Snapshot
    from htmpc.retesting import retest as retest
    from htmpc.reviews import Review as Review
    from htmpc.simulation import Run as Run
    from htmpc.simulation import clipped_lqr as clipped_lqr
    from htmpc.simulation import compare as compare
    from htmpc.simulation import example_start as example_start
    from htmpc.simulation import simulate as simulate
    from htmpc.summary import Summary as Summary
    from htmpc.summary import summarise as summarise
    from htmpc.training.entry import train as train
    from htmpc.training.settings import ARCHITECTURES as ARCHITECTURES
    from htmpc.training.settings import TrainingSettings as TrainingSettings

_EXPORTS = {
    "assessment.records": "Metrics",
    "certificates.certifier": "certify",
    "certificates.lipschitz": "local_lipschitz_bound product_of_norms",
    "certificates.noise": "NoiseBands noise_bands default_epsilon",
    "certificates.records": "Certificate",
    "certificates.report": "save_report",
    "certificates.slope_bounds": "fast_lipschitz_bound",
    "curves": "save_columns save_curves",
    "data": "Dataset Recipe generate_data",
    "design_file": "load_design save_design",
    "designs": "Design design",
    "errors": "BudgetExceeded Cancelled ChoiceNeeded ExportError HtmpcError InputError ProofError SolverError",
    "exact.budget": "Budget",
    "exact.construction": "min_max_network",
    "exact.law": "ExplicitLaw",
    "exact.minmax": "MinMax",
    "exact.regions": "explicit_law",
    "exporters.c_file": "c_footprint",
    "exporters.registry": "FORMATS ExportReport export export_formats",
    "files": "write_file",
    "importers.matrix_text": "format_matrix parse_matrix read_matrix",
    "importers.workspace": "Imported import_problem",
    "locations": "default_output_folder resource_folder",
    "networks.model": "Layer Network",
    "problems.definition": "Problem",
    "summary": "Summary summarise",
    "problems.toml_file": "example_names load_problem save_problem",
    "progress": "Progress Update",
    "qp.condensed": "condense",
    "qp.first_order": "GradientMPC",
    "qp.solver": "ExactMPC Solution solve",
    "results": "Checkpoint Result Snapshot",
    "retesting": "retest",
    "reviews": "Review",
    "simulation": "Run clipped_lqr compare example_start simulate",
    "training.entry": "train",
    "training.settings": "ARCHITECTURES TrainingSettings",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'htmpc' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"htmpc.{_HOMES[name]}"), name)
        return value

    def __dir__():
        return [*__all__, "__version__"]
