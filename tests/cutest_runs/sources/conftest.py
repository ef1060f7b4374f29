import pytest


@pytest.fixture(scope="session")
def session_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(autouse=True)
def private_cache(session_cache, monkeypatch):
    """Set-up really runs, and the user's own cache is left alone."""
    monkeypatch.setenv("PSQP_CACHE", str(session_cache))
