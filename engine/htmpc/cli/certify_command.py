"""htmpc certify"""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from htmpc.certificates.certifier import certify
from htmpc.certificates.noise import default_epsilon, noise_bands
from htmpc.certificates.report import save_report
from htmpc.cli.inputs import design_path, open_design
from htmpc.cli.output import Outcome, progress_bar, table
from htmpc.descriptions import certificate_rows, noise_rows
from htmpc.design_file import load_design, save_design
from htmpc.errors import ProofError
from htmpc.files import writable_folder
from htmpc.limits import positive_number
from htmpc.results import Result
from htmpc.retesting import retest
from htmpc.simulation import calm_start, simulate
from htmpc.time_limit import TimeLimit

_WORTH_RETESTING = 30.0
"""With this many seconds, part of them go to the tests that an old design lacks."""

_LEAST_SECONDS = 1.5


def run(options: argparse.Namespace) -> Outcome:
    design, warnings = open_design(options)
    path, problem = design_path(options), design.result.problem
    epsilon = (
        default_epsilon(problem) if options.noise is None else positive_number("--noise", options.noise, or_zero=True)
    )
    for target in filter(None, (path, options.report)):
        writable_folder(Path(target).parent)
    with progress_bar() as progress:
        limit, result = TimeLimit(positive_number("time_limit", options.time_limit), progress), design.result
        try:
            if result.findings is None and limit.seconds >= _WORTH_RETESTING:
                result = retest(result, time_limit=limit.part(0.3).seconds, seed=options.seed, progress=progress)
            seconds = limit.part(0.95, 1e-3).seconds
            result = result.with_certificate(certify(result, time_limit=seconds, seed=options.seed, progress=progress))
        except ProofError as error:
            _store(path, replace(result, certificate=None))
            raise ProofError(f"{error} The design now holds no certificate for this network.") from None
    _store(path, result)
    certificate = result.certificate
    assert certificate is not None

    nominal = simulate(problem, result.network, calm_start(problem, result.network))
    with threadpool_limits(1):
        slope, seconds = certificate.lipschitz.global_upper, limit.part(0.5, _LEAST_SECONDS).seconds
        bands = noise_bands(result.network, nominal, epsilon, lipschitz=slope, time_limit=seconds)
        lines = table([("Network", result.name), *certificate_rows(problem, certificate), *noise_rows(bands)])
        if options.report:
            lines += ["", f"Wrote {save_report(result, options.report, epsilon=epsilon, time_limit=seconds)}"]
    data = {key: value for key, value in asdict(certificate).items() if key != "stability"}
    if (stability := certificate.stability) is not None:
        data["stability"] = {
            **{
                key: getattr(stability, key)
                for key in ("equilibrium", "offset", "poles", "spectral_radius", "note", "region_share")
            },
            "reference": problem.split(problem.set_point())[1],
            "references_sampled": stability.references,
            "region": None if stability.region is None else asdict(stability.region),
            "sampled_starts": len(stability.starts),
            "network_settles": int((stability.network_fates > 0).sum()),
            "network_runs_away": int((stability.network_fates < 0).sum()),
            "mpc_runs_away": int((stability.mpc_fates < 0).sum()),
            "mpc_settles": int((stability.mpc_fates > 0).sum()),
        }
    data["noise"] = {"epsilon": epsilon, "input_band": bands.lipschitz * epsilon, "local_bound": bands.local_bound}
    return Outcome(data, lines, [*result.warnings, *warnings], review=result.review)


def _store(path: Path, result: Result) -> None:
    """The file is read again, so that what was saved to it in the meantime is kept."""
    latest, certificate = load_design(path), result.certificate

    def updated(stored: Result) -> Result:
        if stored.network.fingerprint != result.network.fingerprint:
            return stored
        if stored.name == result.name and stored.findings is None:
            stored = replace(result, certificate=stored.certificate)
        return replace(stored, certificate=None) if certificate is None else stored.with_certificate(certificate)

    save_design(replace(latest, results=tuple(map(updated, latest.results))), path)
