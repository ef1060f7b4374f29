"""What an install may lack."""

import numba

from subsolvers.compiled import kernel


def test_kernels_work_where_no_cache_folder_is_writable(monkeypatch):
    def nowhere(self):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "enable_caching", nowhere)
    assert kernel(lambda x: x + 1)(1) == 2
