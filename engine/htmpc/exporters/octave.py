"""Runs a generated MATLAB function in GNU Octave, where that is installed."""

from __future__ import annotations

import io
import shutil

import numpy as np

from htmpc.exporters.common import FLOAT64_TOLERANCE, Check, Job
from htmpc.exporters.matlab_text import matrix
from htmpc.exporters.tools import scratch_folder, tool_output


def check_function(job: Job, file: str, files: dict[str, bytes]) -> Check:
    program = shutil.which("octave-cli")
    vectors = job.stored_vectors
    script = f"fprintf('%.17g\\n', {job.name}({matrix(vectors.T)}));\n"
    if program is not None:
        with scratch_folder(files | {"htmpc_run_check_.m": script.encode()}) as folder:
            printed = tool_output([program, "--norc", "--quiet", "--no-history", "htmpc_run_check_.m"], folder, file)
        if printed is not None:
            outputs = np.loadtxt(io.StringIO(printed)).reshape(len(vectors), -1)
            return job.check(file, "run in GNU Octave", vectors, outputs, FLOAT64_TOLERANCE)
    return Check(file, "not run, as GNU Octave is not available; the simulink format has a self-check for MATLAB")
