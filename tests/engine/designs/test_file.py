import io
import json
import zipfile
from dataclasses import asdict

import numpy as np
import pytest

import htmpc
from support import ROOT, awkward, example, hostile_names, result_of, uniform

VERSION_1 = ROOT / "tests" / "fixtures" / "version-1.htmpc"


def rewritten(target, change):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(target, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, change(name, source.read(name)))
    return target


def test_a_design_survives_saving(tmp_path):
    problem = hostile_names(example("mpt-regulation").replace(u_max=np.inf))
    results = [result_of(problem, name) for name in ("anchored", "exact")] + [result_of(example("mpt-scalar"), "htnn")]
    results[0] = results[0].with_certificate(htmpc.certify(results[0], time_limit=1))
    design = htmpc.Design(problem, htmpc.Recipe(seed=4), results, 1, {"tab": [1, "two"]})
    loaded = htmpc.load_design(htmpc.save_design(design, tmp_path / "d.htmpc"))
    assert (loaded.problem, loaded.recipe, loaded.selected, loaded.view) == (problem, design.recipe, 1, design.view)
    assert [loaded.is_current(result) for result in loaded.results] == [True, True, False]
    for before, after in zip(results, loaded.results):
        points = uniform(before.problem, 50)
        assert np.array_equal(before.network(points), after.network(points))
        for field in ("name", "metrics", "history", "settings", "facts", "warnings", "request", "problem", "findings"):
            assert getattr(before, field) == getattr(after, field)
    np.testing.assert_equal(asdict(loaded.results[0].certificate), asdict(results[0].certificate))


def test_a_version_1_file_opens_whole():
    design = htmpc.load_design(VERSION_1)
    assert [result.architecture for result in design.results] == ["anchored", "htnn", "ss-u-htnn", "exact", "anchored"]
    assert design.results[-1].problem.vector_size == 8 and not design.is_current(design.results[-1])
    for result in design.results:
        # Each file holds the error that its network made at one state, which tests weights and problem together.
        vector, metrics = np.array(result.metrics.worst_vector), result.metrics
        gap = np.abs(result.network(vector) - htmpc.solve(result.problem, vector).first_move) / metrics.error_scale
        assert gap.max() == pytest.approx(metrics.max_error, abs=1e-9)
    first = design.results[0]
    assert first.trials and first.history and first.certificate.stability.region.contains([0, 0])
    assert first.certificate.error.lower <= first.certificate.error.upper < 0.02


def test_changed_weights_in_the_file_void_the_certificate(tmp_path):
    def nudge(name, content):
        if name != "arrays/0.npy":
            return content
        np.save(stream := io.BytesIO(), np.load(io.BytesIO(content)) + 1e-9)
        return stream.getvalue()

    assert htmpc.load_design(rewritten(tmp_path / "d.htmpc", nudge)).results[0].certificate is None


def test_truncated_foreign_and_future_files(tmp_path):
    path, whole = tmp_path / "d.htmpc", VERSION_1.read_bytes()
    for content, words in (
        (whole[: len(whole) // 2], "cut short"),
        (b"name = 'x'", "not an htmpc design"),
        (b"", "empty"),
    ):
        path.write_bytes(content)
        with pytest.raises(htmpc.InputError, match=words):
            htmpc.load_design(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("word/document.xml", "")
    with pytest.raises(htmpc.InputError, match="not an htmpc design"):
        htmpc.load_design(path)
    rewritten(
        path,
        lambda name, content: json.dumps(json.loads(content) | {"version": 99}) if name.endswith("json") else content,
    )
    with pytest.raises(htmpc.InputError, match="upgrade"):
        htmpc.load_design(path)


def test_a_pickled_array_is_refused(tmp_path):
    np.save(stream := io.BytesIO(), np.array([{"a": 1}]), allow_pickle=True)
    path = rewritten(
        tmp_path / "d.htmpc", lambda name, content: stream.getvalue() if name == "arrays/0.npy" else content
    )
    with pytest.raises(htmpc.InputError, match="damaged"):
        htmpc.load_design(path)


def test_damaged_bytes_never_give_another_network(tmp_path):
    whole, random = VERSION_1.read_bytes(), np.random.default_rng(0)
    expected, refused = [result.network.fingerprint for result in htmpc.load_design(VERSION_1).results], 0
    for position in random.integers(len(whole), size=40):
        (tmp_path / "d.htmpc").write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            assert [
                result.network.fingerprint for result in htmpc.load_design(tmp_path / "d.htmpc").results
            ] == expected
        except htmpc.InputError:
            refused += 1
    assert refused > 10


def test_a_version_1_design_keeps_its_law(tmp_path):
    stored = htmpc.load_design(VERSION_1.with_name("version-1-rules.htmpc"))
    for design in (stored, htmpc.load_design(htmpc.save_design(stored, tmp_path / "again.htmpc"))):
        limit, frozen, far_bound, _ = design.results
        assert design.is_current(limit) and all(result.certificate for result in design.results)
        assert [result.problem.rules for result in design.results] == [1, 1, 2, 2]
        assert far_bound.problem == awkward("far-input-bound") and limit.problem != awkward("far-output-limit")
        for result in design.results:
            vector, metrics = np.array(result.metrics.worst_vector), result.metrics
            gap = np.abs(result.network(vector) - htmpc.solve(result.problem, vector).first_move) / metrics.error_scale
            assert gap.max() == pytest.approx(metrics.max_error, rel=1e-4, abs=1e-14)
    # The figures that the first release gave.
    as_text = htmpc.load_problem(htmpc.save_problem(limit.problem, tmp_path / "p.toml"))
    for problem in (limit.problem, as_text, htmpc.import_problem(VERSION_1.with_name("version-1.mat")).problem):
        assert 0.1 * htmpc.solve(problem, [5, 0]).u.cumsum().min() == pytest.approx(-3.95775658)
    run = htmpc.simulate(frozen.problem, htmpc.ExactMPC(frozen.problem), [0], 200, reference=[1])
    assert run.y[-1, 0] == pytest.approx(0.744, abs=1e-3)
    assert "rules = 1" in htmpc.summarise(frozen.problem).warnings[0]


def test_a_new_export_of_such_a_problem_keeps_the_present_rules(tmp_path):
    problem = awkward("far-output-limit")
    assert (
        htmpc.import_problem(htmpc.export(htmpc.clipped_lqr(problem), tmp_path / "c.mat").files[0]).problem == problem
    )


def test_an_error_that_version_1_measured_against_a_far_bound_is_not_believed():
    stored = htmpc.load_design(VERSION_1.with_name("version-1-rules.htmpc")).select("far-input-bound").result
    assert stored.metrics.max_error < 1e-8 and stored.review.checks[0].status == "warn"
    assert htmpc.retest(stored).metrics.max_error == pytest.approx(0.12, abs=0.02)
    assert stored.with_certificate(htmpc.certify(stored, time_limit=2)).certificate.error.lower > 0.1


def test_a_version_2_file_opens_whole():
    design = htmpc.load_design(VERSION_1.with_name("version-2.htmpc"))
    assert [result.review.status for result in design.results] == ["fail", "pass"]
    for result in design.results:
        assert result.is_measured and result.findings.loops.starts == 300
        assert result.certificate.error.scale == result.metrics.error_scale
    assert design.results[1].certificate.stability.references == 50 and design.results[1].problem.rules == 2
