import pytest
from numba.core import event

from subsolvers.jit import folders, kernels, patience


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Kernels that are first called in the test have an empty cache of their own."""
    folder = tmp_path / "kernels"
    monkeypatch.setattr(folders, "find", lambda: folders.Folders([folder], folder))
    monkeypatch.setattr(patience, "_tally", lambda: None)
    monkeypatch.setattr(patience, "_spent_before", lambda: 0.0)
    monkeypatch.setattr(patience._Process, "overruled", False)
    monkeypatch.setattr(kernels.Process, "announced", True)
    return folder


@pytest.fixture
def compilations():
    """Return a function that counts what numba has compiled since it was last called."""
    with event.install_recorder("numba:compile") as recorder:

        def count():
            events, recorder.buffer = recorder.buffer, []
            return sum(each.is_start for _, each in events)

        yield count
