"""A report replaces its own files, and no others."""

import pytest

from cutest_runs import UsageError
from cutest_runs.presentation.outputs import PAGE_MARKS, write_outputs

FILES = {"report.html": b"page", "figures/rho-01.png": b"one", "figures/rho-02.png": b"two"}


def contents(folder):
    files = [path for path in folder.rglob("[!.]*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_its_own_files_are_replaced_or_removed(tmp_path):
    write_outputs(tmp_path, FILES)
    (tmp_path / "figures/rho-03.png").write_bytes(b"mine")
    write_outputs(tmp_path, {"report.html": b"second"})
    fewer = {"report.html": b"third", "figures/rho-01.png": b"new"}
    write_outputs(tmp_path, fewer)
    assert contents(tmp_path) == fewer | {"figures/rho-03.png": b"mine"}


@pytest.mark.parametrize("reported_before", [False, True])
@pytest.mark.parametrize("name", ["report.html", "figures/rho-02.png"])
def test_a_file_that_the_user_made_or_edited_stops_it(tmp_path, name, reported_before):
    (tmp_path / "figures").mkdir()
    if reported_before:
        write_outputs(tmp_path, FILES)
    (tmp_path / name).write_bytes(b"mine, by Matplotlib")
    before = contents(tmp_path)
    with pytest.raises(UsageError, match="was not written by"):
        write_outputs(tmp_path, dict.fromkeys(FILES, b"new"))
    assert contents(tmp_path) == before


def test_a_link_is_not_followed(tmp_path):
    (tmp_path / "report.html").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(UsageError, match="was not written by"):
        write_outputs(tmp_path, FILES)
    assert not (tmp_path / "elsewhere").exists()


def test_a_report_of_the_first_release_is_its_own(tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "report.html").write_bytes(b"\n".join(PAGE_MARKS))
    (tmp_path / "figures/rho-01.png").write_bytes(b"Software Matplotlib")
    write_outputs(tmp_path, {"report.html": b"page"})
    write_outputs(tmp_path, FILES)
    assert contents(tmp_path) == FILES
