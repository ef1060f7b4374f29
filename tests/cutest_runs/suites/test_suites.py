"""Suites, problem names and list files."""

import json
import pickle
from dataclasses import asdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cutest_runs.suites import Spec, catalogue, resolve

LIST = "# Our problems, é\nHS71\n\n  hs6.sif  # easy\nALJAZZAF:N=1000,N1=500\nlukvle1 n = 1e4\n"
LABELS = ["HS71", "HS6", "ALJAZZAF:N=1000,N1=500", "LUKVLE1:N=10000"]


def labels(*items):
    return [spec.label for spec in resolve(items)]


@pytest.mark.parametrize(
    ("suite", "size", "solvable", "limit"),
    [
        ("small", 665, 553, 10),
        ("hs", 99, 98, 10),
        ("hs-infeasible", 99, 0, 10),
        ("thesis", 20, 20, 60),
        ("large", 40, 38, 60),
        ("hard", 24, 21, 30),
    ],
)
def test_suites_and_their_labels(suite, size, solvable, limit):
    specs = resolve([suite])
    assert len(specs) == size
    assert sum(spec.best_objective is not None for spec in specs) == solvable
    assert {spec.time_limit for spec in specs} == {limit}
    assert resolve([spec.label for spec in specs]) == specs


def test_a_best_objective_belongs_to_one_size():
    known, other = resolve(["LUKVLE10:N=10000", "LUKVLE10:N=500"])
    assert (known.n, known.m, known.best_objective) == (10000, 9998, 3534.934172)
    assert (other.n, other.best_objective, other.kind) == (None, None, "nonlinear")


def test_problems_come_once_in_the_order_given():
    assert labels("hs7,HS6", "HS7.SIF", "hs7+INFEASIBLE") == ["HS7", "HS6", "HS7+infeasible"]
    assert len(labels("hs", "small")) == 665


def test_names_that_s2mpj_respells_or_leaves_out_of_its_table():
    assert labels("het-z", "HETmZ", "3pk", "TWIRIMD1") == ["HET-Z", "3PK", "TWIRIMD1"]


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ("LUKVEL10", "nearest names are .*LUKVLE10"),
        ("thesys", "nearest names are thesis"),
        ("LUKVLE1:N=many", "NAME=NUMBER"),
        ("LUKVLE1:N=inf", "NAME=NUMBER"),
        ("LUKVLE1:10000", "LUKVLE1.*NAME=NUMBER"),
        ("LUKVLE1:N=1,n=2", "twice"),
        ("N=3", "must follow a problem"),
        ("hs:N=3", "takes no parameters"),
        ("", "names no problem"),
        ("absent/list.txt", "cannot read the list file"),
        ("elsewhere/HS71.SIF", "not in the folder MASTSIF"),
    ],
)
def test_bad_items_are_explained(item, message):
    with pytest.raises(ValueError, match=message):
        resolve([item])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_list_files_as_people_save_them(tmp_path, encoding, newline):
    path = tmp_path / "my list"
    path.write_bytes(LIST.replace("\n", newline).encode(encoding))
    assert labels(path) == LABELS


def test_a_stray_nul_does_not_make_a_list_utf16(tmp_path):
    path = tmp_path / "list.txt"
    path.write_bytes(b"HS6  # a\0b\nHS71\n")
    assert labels(path) == ["HS6", "HS71"]


def test_a_column_saved_by_a_spreadsheet(tmp_path):
    path = tmp_path / "list.csv"
    path.write_text('"Problem";\n"HS71";\n;\n"HS6\u00a0";\n', encoding="utf-8")
    assert labels(str(path)) == ["HS71", "HS6"]


def test_a_bad_line_is_located(tmp_path):
    path = tmp_path / "list.txt"
    path.write_text("HS71\n\nHS711\n")
    with pytest.raises(ValueError, match=r"list\.txt, line 3: unknown problem or suite 'HS711'"):
        resolve([path])


def test_a_suite_or_problem_wins_over_a_file_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hs").mkdir()
    (tmp_path / "HS71").write_text("HS6")
    assert (len(labels("hs")), labels("HS71"), labels("./HS71")) == (99, ["HS71"], ["HS6"])


def test_sif_files_add_to_the_known_names(tmp_path, monkeypatch):
    (tmp_path / "MINE.SIF").touch()
    monkeypatch.setenv("MASTSIF", str(tmp_path))
    assert labels("mine", tmp_path / "MINE.SIF") == ["MINE"]


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    st.dictionaries(
        st.sampled_from(["N", "N+1", "N/2", "MU"]),
        st.integers(-(10**9), 10**9) | st.floats(-1e6, 1e6),
    ),
    st.booleans(),
)
def test_a_spec_survives_its_label_json_and_pickle(params, infeasible):
    spec = Spec("ROSENBR", params, infeasible=infeasible)
    assert resolve([spec.label]) == [spec]
    assert Spec(**json.loads(json.dumps(asdict(spec)))) == spec
    assert {pickle.loads(pickle.dumps(spec))} == {spec}


def test_catalogue_filters():
    found = {spec.name for spec in catalogue(["hs"], kind="linear", max_n=2, min_m=1, max_m=1)}
    assert found == {"HS9", "HS21"}
    assert "ROSENBR" in {spec.name for spec in catalogue(kind="unconstrained", max_n=2)}
    assert catalogue(["LUKVLE1:N=77"], min_n=1) == []
    with pytest.raises(ValueError, match="kind must be one of"):
        catalogue(kind="convex")
