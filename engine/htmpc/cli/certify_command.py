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
from htmpc.files import writable_folder
from htmpc.limits import positive_number
from htmpc.simulation import example_start, simulate


def run(options: argparse.Namespace) -> Outcome:
    design, warnings = open_design(options)
    path, problem = design_path(options), design.result.problem
    epsilon = (
        default_epsilon(problem) if options.noise is None else positive_number("--noise", options.noise, or_zero=True)
    )
    for target in filter(None, (path, options.report)):
        writable_folder(Path(target).parent)
    with progress_bar() as progress:
        certificate = certify(design.result, time_limit=options.time_limit, seed=options.seed, progress=progress)
    result = design.result.with_certificate(certificate)

    # The file is read again, so that what was saved to it in the meantime is kept.
    latest = load_design(path)
    same = result.network.fingerprint
    results = [r.with_certificate(certificate) if r.network.fingerprint == same else r for r in latest.results]
    save_design(replace(latest, results=tuple(results)), path)

    nominal = simulate(problem, result.network, example_start(problem))
    with threadpool_limits(1):
        bands = noise_bands(result.network, nominal, epsilon, lipschitz=certificate.lipschitz.global_upper)
    lines = table([("Network", result.name), *certificate_rows(problem, certificate), *noise_rows(bands)])
    if options.report:
        lines += ["", f"Wrote {save_report(result, options.report, epsilon=epsilon)}"]
    data = {key: value for key, value in asdict(certificate).items() if key != "stability"}
    if (stability := certificate.stability) is not None:
        data["stability"] = {
            **{
                key: getattr(stability, key)
                for key in ("equilibrium", "offset", "poles", "spectral_radius", "note", "region_share")
            },
            "region": None if stability.region is None else asdict(stability.region),
            "sampled_starts": len(stability.starts),
            "network_settles": int((stability.network_fates > 0).sum()),
            "mpc_settles": int((stability.mpc_fates > 0).sum()),
        }
    data["noise"] = {"epsilon": epsilon, "input_band": bands.lipschitz * epsilon, "local_bound": bands.local_bound}
    return Outcome(data, lines, list(dict.fromkeys([*result.warnings, *warnings])))
