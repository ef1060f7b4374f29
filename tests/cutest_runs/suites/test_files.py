"""Naming the user's own files and folders."""

import pytest

from cutest_runs.suites import resolve


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    for name in [
        "a/m.py",
        "a/_util.py",
        "a/notes.md",
        "a/z.NL",
        "a/HS6.SIF",
        "b/m.py",
        "c d/e f.nl",
    ]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)


def labels(*items):
    return [spec.label for spec in resolve(items)]


def test_files_are_named_as_briefly_as_tells_them_apart():
    assert labels("a") == ["HS6.SIF", "m.py", "z.NL"]
    assert labels("a/m.py", "b", "./a/../a/m.py") == ["a/m.py", "b/m.py"]
    assert labels("a/m.py:build:size=5, T=0.5", "a/HS6.SIF:n=3") == [
        "m.py:build:T=0.5,size=5",
        "HS6.SIF:N=3",
    ]


def test_a_list_names_files_from_its_own_folder(tmp_path):
    (tmp_path / "a/list.txt").write_text("HS71\nm.py:other  # mine\n../c d/e f.nl\n../b\n")
    paths = [None, "a/m.py", "c d/e f.nl", "b/m.py"]
    assert [spec.path for spec in resolve(["a/list.txt"])] == [
        path and str(tmp_path / path) for path in paths
    ]


def test_a_sif_file_with_the_name_of_a_known_problem(monkeypatch):
    monkeypatch.chdir("a")
    with pytest.warns(UserWarning, match=r"write \./HS6\.SIF"):
        assert labels("HS6.SIF", "./HS6.SIF") == ["HS6", "HS6.SIF"]


@pytest.mark.parametrize(
    ("item", "complaint"),
    [
        ("absent.py:model", "'absent.py' does not exist"),
        ("empty", "holds no .py"),
        ("a/z.NL:N=3", "takes no parameters"),
        ("a/z.NL:model", "only a Python file"),
        ("a/m.py:build:n=many", "NAME=NUMBER"),
    ],
)
def test_mistakes(item, complaint):
    with pytest.raises(ValueError, match=complaint):
        resolve([item])
