import os

import pytest

import htmpc
from support import example, hostile_names

TEXT = (htmpc.resource_folder() / "examples" / "masses2.toml").read_text()


@pytest.mark.parametrize("name", htmpc.example_names())
def test_examples_survive_saving(name, tmp_path):
    path = htmpc.save_problem(example(name), tmp_path / "p.toml")
    assert htmpc.load_problem(path).to_dict() == example(name).to_dict()


def test_names_and_comments_stay_text(tmp_path):
    problem = hostile_names(example("masses2"))
    assert htmpc.load_problem(htmpc.save_problem(problem, tmp_path / "p.toml", comments=["a\n[plant]\x00"])) == problem


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end, tmp_path):
    path = tmp_path / "p.toml"
    path.write_bytes(TEXT.replace("Two", "Zw\u00f6").replace("\n", line_end).encode(encoding))
    assert htmpc.load_problem(path) == example("masses2").replace(name="Zw\u00f6 oscillating masses")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon", "horizn", "did you mean 'horizon'"),
        ("[bounds]", "[bound]", "did you mean 'bounds'"),
        ("R = 1", "R = 1\nu_min = 0", r"belongs in \[bounds\]"),
        ("horizon = 5", "", r"horizon is missing from \[cost\]"),
        ("[0, 1, 0, 0]", "[0, 1, 0]", "A has rows of different lengths"),
        ("[0, 1, 0, 0]", "[0, true, 0, 0]", "true or false"),
        ("Q = 1", "Q = nan", "Q holds NaN"),
        ("Q = 1", "Q = 1,5", "not valid TOML.*line"),
        ("Q = 1", "Q = 1979-05-27", "Q must hold only numbers"),
        ("horizon = 5", "horizon = " + "9" * 400, "horizon"),
    ],
)
def test_mistakes_are_named(old, new, words, tmp_path):
    (tmp_path / "p.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(htmpc.InputError, match=words):
        htmpc.load_problem(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("content", "words"), [(b"", "empty"), (b"\x00\x01\xff" * 50, "not a text|not Unicode"), (b"# \xe9\n", "UTF-8")]
)
def test_files_that_are_not_text(content, words, tmp_path):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(htmpc.InputError, match=words):
        htmpc.load_problem(tmp_path / "p.toml")


def test_a_misspelt_example():
    with pytest.raises(htmpc.InputError, match="did you mean 'quadcopter'"):
        htmpc.load_problem("quadcoper")


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file(failure, tmp_path, monkeypatch):
    path = htmpc.save_problem(example("masses2"), tmp_path / "p.toml")

    def fail(_descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((htmpc.InputError, KeyboardInterrupt)):
        htmpc.save_problem(example("masses3"), path)
    assert htmpc.load_problem(path) == example("masses2")
    assert os.listdir(tmp_path) == ["p.toml"]
