"""Octave runs the model builder against stand-ins for Simulink's functions, which tests its logic only."""

import numpy as np
import pytest
import scipy.io

import htmpc
from support import EVERY_LIMIT, example, network_of, octave

STAND_INS = {
    "add_block": "function add_block(library, path, varargin)\nfprintf('block|%s|%s', path(17:end), library);\n"
    "fprintf('|%s', varargin{3:end}); fprintf('\\n');",
    "add_line": "function add_line(model, a, b, varargin)\nfprintf('line|%s|%s\\n', a, b);",
    "bdIsLoaded": "function r = bdIsLoaded(m)\nr = false;",
    "sfroot": "function r = sfroot()\nr = 0;",
    "find": "function r = find(varargin)\n"
    "if nargin < 5, r = builtin('find', varargin{:}); else r = Recorded(varargin{5}); end",
    "open_system": "function open_system(path)\nfprintf('open|%s\\n', path);",
    **{name: f"function {name}(varargin)" for name in ("load_system", "new_system", "set_param")},
    "Recorded": """classdef Recorded
        properties\n title\n end
        methods
            function self = Recorded(title)\n self.title = title;\n end
            function self = subsasgn(self, where, value)
                fprintf('set|%s %s %s\\n', self.title, strjoin({where.subs}, '.'), strtok(value));
            end
        end""",
}


class Diagram:
    """Steps the recorded blocks as their documentation defines them. A state-space block here has no feedthrough."""

    def __init__(self, calls, controller):
        self.controller, self.kinds, self.settings = controller, {}, {}
        for _, title, library, *pairs in (call for call in calls if call[0] == "block"):
            self.kinds[title] = library.rsplit("/", 1)[1]
            texts = dict(zip(pairs[::2], pairs[1::2]))
            self.settings[title] = {key: htmpc.parse_matrix(text) for key, text in texts.items() if "*" not in text}
        self.sources = {call[2]: call[1].removesuffix("/1") for call in calls if call[0] == "line"}
        self.states = {
            title: given["InitialCondition"].ravel()
            for title, given in self.settings.items()
            if "InitialCondition" in given
        }

    def into(self, title, port=1):
        return self.output(self.sources[f"{title}/{port}"])

    def output(self, title):
        kind, given = self.kinds[title], self.settings[title]
        if kind == "Discrete State-Space":
            assert not given["D"].any() and given["D"].shape == given["B"].shape
            return given["C"] @ self.states[title]
        if kind == "Mux":
            return np.concatenate([self.into(title, port + 1) for port in range(int(given["Inputs"].item()))])
        return {
            "Unit Delay": lambda: self.states[title],
            "Constant": lambda: given["Value"].ravel(),
            "Gain": lambda: given["Gain"] @ self.into(title),
            "MATLAB Function": lambda: self.controller(self.into(title)),
        }[kind]()

    def step(self):
        following = {title: self.into(title) for title in self.states}
        for title, given in self.settings.items():
            if "A" in given:
                following[title] = given["A"] @ self.states[title] + given["B"] @ following[title]
        self.states = following


@pytest.mark.parametrize(
    "problem",
    [example("rate-limited-masses"), EVERY_LIMIT, example("heater").replace(R_rate=None, R=0.1, input_delay=4)],
    ids=["plain", "every key", "one state"],
)
def test_the_diagram_is_the_closed_loop(problem, tmp_path):
    network = network_of(problem, "anchored")
    htmpc.export(network, tmp_path, "simulink")
    for name, body in STAND_INS.items():
        (tmp_path / f"{name}.m").write_text(f"{body}\nend\n")
    calls = [line.split("|") for line in octave("controller_build_model;", tmp_path).splitlines()]
    diagram = Diagram(calls, network)
    assert {end.split("/")[0] for line in diagram.sources.items() for end in line} == set(diagram.kinds)
    sizes = {f"in Props.Array.Size {problem.vector_size}", f"u Props.Array.Size {problem.n_inputs}"}
    assert sizes | {"in DataType double", "u DataType double"} <= {call[1] for call in calls if call[0] == "set"}
    assert calls[-1] == ["open", "controller_loop/Outputs"]

    start = scipy.io.loadmat(tmp_path / "controller.mat", variable_names=["loop_inputs"])["loop_inputs"][:, 0]
    run = htmpc.simulate(problem, network, start, 12, reference=problem.split(start)[1])
    for x, u, y in zip(run.x, run.u, run.y):
        for scope, expected in (("States", x), ("Inputs", u), ("Outputs", y)):
            assert diagram.into(scope) == pytest.approx(expected, abs=1e-9)
        diagram.step()
