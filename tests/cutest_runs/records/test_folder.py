"""The run folder: nothing lost, doubled or mixed in."""

import json

import numpy as np
import pytest

from cutest_runs import UsageError
from cutest_runs.records.environment import Environment
from cutest_runs.records.folder import open_journal, read_run
from cutest_runs.records.results import BLANK, plain, thin_history
from cutest_runs.records.settings import Settings

SETTINGS = Settings(source="s2mpj")


def journal(path, settings=SETTINGS, scipy="1.17", limit=10.0, problems="AB", solvers=("slsqp",)):
    terms = {name: {"time_limit": limit, "best_objective": None} for name in problems}
    return open_journal(
        path,
        settings,
        Environment("s2mpj", {"scipy": scipy}, ""),
        terms,
        {label: label for label in solvers},
    )


def record(problem):
    return BLANK | {
        "problem": problem,
        "solver": "slsqp",
        "status": "STALLED",
        "message": "two\nlines, ρ",
    }


def test_a_cut_anywhere_in_the_last_line_costs_only_that_trial(tmp_path):
    with journal(tmp_path) as writer:
        writer.append(record("A"))
        writer.append(record("B"))
    file = tmp_path / "results.jsonl"
    whole = file.read_bytes()
    second = whole.index(b"\n") + 1
    for cut in [second - 1, second, *range(second + 1, len(whole), 53), len(whole) - 1]:
        file.write_bytes(whole[:cut])
        assert ("A", "slsqp") in read_run(tmp_path).records
        with journal(tmp_path) as writer:
            assert (("B", "slsqp") in writer.done) == (cut == len(whole) - 1)
            if ("B", "slsqp") not in writer.done:
                writer.append(record("B"))
        assert file.read_bytes() == whole


def test_damage_in_the_middle_is_reported_and_left_alone(tmp_path):
    with journal(tmp_path):
        pass
    text = "{oops\n" + json.dumps(record("A")) + "\n"
    (tmp_path / "results.jsonl").write_text(text)
    with pytest.raises(UsageError, match="line 1 is damaged"), journal(tmp_path):
        pass
    assert (tmp_path / "results.jsonl").read_text() == text


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"settings": Settings(source="s2mpj", tol=1e-8)}, "tol was 1e-06, now 1e-08"),
        ({"settings": Settings(source="s2mpj", perturb=0)}, "perturb was None, now 0"),
        ({"settings": Settings(source="pycutest")}, "source was s2mpj, now pycutest"),
        ({"scipy": "2.0"}, "scipy was 1.17, now 2.0"),
        ({"settings": Settings(source="s2mpj", units=1)}, "units was None, now 1"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, complaint):
    with journal(tmp_path) as writer:
        writer.append(record("A"))
    before = read_run(tmp_path)
    with pytest.raises(UsageError, match=complaint), journal(tmp_path, **change):
        pass
    assert read_run(tmp_path) == before


def test_problems_and_solvers_may_be_added(tmp_path):
    with journal(tmp_path):
        pass
    with journal(tmp_path, problems="C", solvers=["uno"]):
        manifest = read_run(tmp_path).manifest
    assert (list(manifest["problems"]), manifest["solvers"]) == (list("ABC"), ["slsqp", "uno"])


def test_a_folder_keeps_its_terms_when_a_suite_changes(tmp_path):
    with journal(tmp_path):
        pass
    with journal(tmp_path, limit=30.0, problems="BC") as writer:
        assert [terms["time_limit"] for terms in writer.terms.values()] == [10, 10, 30]


@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_wrong_type_is_named_and_never_taken_for_a_cut(tmp_path, ending):
    with journal(tmp_path):
        pass
    text = json.dumps(record("A") | {"time": "fast"}) + ending
    (tmp_path / "results.jsonl").write_text(text)
    with pytest.raises(UsageError, match="line 1 is damaged: time must be"), journal(tmp_path):
        pass
    assert (tmp_path / "results.jsonl").read_text() == text


def test_one_writer_at_a_time(tmp_path):
    with journal(tmp_path), pytest.raises(UsageError, match="another batch"), journal(tmp_path):
        pass


def test_a_strangers_results_are_not_touched(tmp_path):
    (tmp_path / "results.jsonl").write_text("mine")
    with pytest.raises(UsageError, match=r"no run\.json"), journal(tmp_path):
        pass
    assert (tmp_path / "results.jsonl").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [('{"format": 2}', "has format 2"), ("[]", "describe"), ('{"format": 1}', "no settings")],
)
def test_an_unreadable_manifest_is_explained(tmp_path, text, complaint):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(UsageError, match=complaint):
        read_run(tmp_path)


def test_thinning_keeps_the_ends_and_every_change_of_rho():
    rho = [0.5 ** (k > 1001) * 0.5 ** (k > 1002) for k in range(3001)]
    thin = thin_history({"iteration": list(range(3001)), "rho": rho})
    assert len(thin["rho"]) <= 202
    assert {0, 1, 1002, 1003, 2999, 3000} <= set(thin["iteration"])
    assert thin["rho"] == [rho[k] for k in thin["iteration"]]


def test_records_are_strict_json():
    value = {"a": [np.float64("nan"), -np.inf, (np.int64(1), np.True_)]}
    assert json.dumps(plain(value)) == '{"a": [null, null, [1, true]]}'
