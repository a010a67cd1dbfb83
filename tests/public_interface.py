"""Lists what a program can rely on, one fact to a line. It runs under every release.

To record a release, in its checkout:  python tests/public_interface.py > tests/fixtures/release-VERSION.txt
"""

import argparse
import contextlib
import inspect
import io
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import onnx
import scipy.io

import htmpc
import htmpc.descriptions
from htmpc.cli.arguments import build_parser
from htmpc.cli.main import main

STORED = Path(__file__).parent / "fixtures" / "version-1.htmpc"
REQUIRED = " is required"


def parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        label = f"{name}({parameter.name})"
        yield label
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{label} is argument {position + 1}"
        if parameter.default is not parameter.empty:
            yield f"{label} defaults to {parameter.default!r}"
        elif parameter.kind is not parameter.VAR_KEYWORD:
            yield label + REQUIRED


def names():
    found = {name: getattr(htmpc, name) for name in htmpc.__all__}
    for name, value in vars(htmpc.descriptions).items():
        if inspect.isfunction(value) and not name.startswith("_"):
            found[f"descriptions.{name}"] = value
    for name, value in found.items():
        yield name
        if isinstance(value, type) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
        elif callable(value):
            yield from parameters(name, value)
    for table in ("ARCHITECTURES", "FORMATS"):
        yield from (f"{table}[{key!r}]" for key in getattr(htmpc, table))


def returned_objects(folder):
    """By the name under which a script meets them, since not every class is exported."""
    design = htmpc.load_design(STORED)
    result, problem, certificate = design.results[0], design.problem, design.results[0].certificate
    run, law = htmpc.simulate(problem, result.network, [1, 0], 5), htmpc.explicit_law(problem)
    data, report = htmpc.generate_data(problem, htmpc.Recipe(10, 5, 100)), htmpc.export(result, folder / "c.onnx")
    objects = [design, result, problem, certificate, run, law, data, report, result.network, result.network.layers[0]]
    objects += [result.metrics, result.history[0], result.settings, result.recipe, htmpc.solve(problem, [1, 0])]
    objects += [htmpc.ExactMPC(problem), htmpc.GradientMPC(problem, 1), htmpc.summarise(problem), htmpc.Budget()]
    objects += [htmpc.noise_bands(result.network, run, 0.1), htmpc.MinMax([[1]], [0], [[0]]), htmpc.Progress()]
    objects += [htmpc.Update(""), htmpc.Snapshot("", result.network, ()), htmpc.Imported(problem, ())]
    objects += [htmpc.InputError(""), htmpc.ChoiceNeeded("")]
    return {type(one).__name__: one for one in objects} | {
        "Certificate.lipschitz": certificate.lipschitz,
        "Certificate.error": certificate.error,
        "Certificate.stability": certificate.stability,
        "Certificate.stability.region": certificate.stability.region,
        "Result.trials[]": result.trials[0],
        "Dataset.split": data.split,
        "ExplicitLaw.regions[]": law.regions[0],
        "ExportReport.checks[]": report.checks[0],
        "condense[]": htmpc.condense(problem),
        "c_footprint[]": htmpc.c_footprint(result.network),
        "ARCHITECTURES[]": htmpc.ARCHITECTURES["htnn"],
        "FORMATS[]": htmpc.FORMATS["c"],
    }


def attributes(folder):
    for owner, instance in returned_objects(folder).items():
        inherited = dir(tuple) + dir(ValueError)
        for name in dir(instance):
            if (name == "__call__" or not name.startswith("_")) and name not in inherited:
                yield f"{owner}.{name}"
                if inspect.ismethod(member := getattr(instance, name)):
                    yield from parameters(f"{owner}.{name}", member)
    for result in htmpc.load_design(STORED).results:
        yield from (f"Result.facts[{key!r}] of {result.architecture}" for key in result.facts)


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield f"htmpc {command}"
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                label = f"htmpc {command}({flag})"
                yield f"{label} takes {'no' if action.nargs == 0 else 'a'} value"
                if action.required:
                    yield label + REQUIRED


def key_paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from key_paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from key_paths(item, f"{path}[]")


def json_keys(folder):
    stored, quick = shutil.copy(STORED, folder), ["--trajectories=20", "--fill=1000", f"--out={folder}"]
    for label, arguments in (
        ("examples", []),
        ("solve", ["mpt-scalar", "--at=1"]),
        ("solve, refused", ["mpt-scalar", "--at=1,2"]),
        ("design", ["mpt-scalar", *quick]),
        ("design, unfolded", ["mpt-scalar", "--arch=u-htnn", "--max-steps=0", *quick]),
        ("design, exact", ["mpt-scalar", "--arch=exact", *quick]),
        ("simulate", [folder, "--lqr", "--apgd=3", "--explicit"]),
        ("certify", [folder]),
        ("export", [stored, "--format=c"]),
        ("import", [folder / "controller.mat"]),
    ):
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
            status = main([label.split(",")[0], *map(str, arguments), "--json"])
        yield f"htmpc {label}: exit status {status}"
        yield from key_paths(json.loads(printed.getvalue()), f"htmpc {label}: json")


def exported_interfaces(folder):
    result = htmpc.load_design(STORED).results[0]
    for format in htmpc.FORMATS:
        for file in htmpc.export(result, folder / format, format).files:
            label = f"export {format}: {file.name}"
            yield label
            if file.suffix == ".mat":
                yield from (f"{label} holds {name}, {kind}" for name, _, kind in scipy.io.whosmat(file))
            elif file.suffix == ".onnx":
                model = onnx.load(file)
                ends = (*model.graph.input, *model.graph.output)
                yield from (f"{label} has {onnx.helper.printable_value_info(end)}" for end in ends)
                yield from (f"{label} has the metadata {entry.key}" for entry in model.metadata_props)
            elif file.suffix == ".m":
                yield f"{label} has {file.read_text().splitlines()[0]}"
            else:
                declared = re.findall(
                    r"^(?:#define \w+PUTS .*|(?:void|int) \w+\(.*\);)", file.read_text(), re.MULTILINE
                )
                yield from (f"{label} has {line}" for line in declared)


def public_interface():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return {*names(), *attributes(folder), *flags(), *json_keys(folder), *exported_interfaces(folder)}


if __name__ == "__main__":
    sys.stdout.writelines(f"{fact}\n" for fact in sorted(public_interface()))
