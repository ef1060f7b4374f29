"""Nothing that happens to the files of the cache reaches the caller of a kernel."""

import errno
import os
import shutil
from pathlib import Path

import numba
import pytest

from subsolvers.compiled import kernel
from subsolvers.jit import entries, folders


def triple(x):
    return 3 * x


def edit(change):
    return lambda file: file.write_bytes(change(file.read_bytes()))


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


def replace_by_a_folder(file):
    file.unlink()
    file.mkdir()


def replace_the_entry_by_a_file(file):
    shutil.rmtree(file.parent)
    file.parent.touch()


DAMAGES = {
    "empty": edit(lambda data: b""),
    "truncated": edit(lambda data: data[: len(data) // 2]),
    "zeros": edit(lambda data: bytes(len(data))),
    "one bit": edit(flip_a_bit),
    "deleted": Path.unlink,
    "a folder": replace_by_a_folder,
    "no folder": replace_the_entry_by_a_file,
}


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "checksum"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_compiled_again_and_replaced(cache, compilations, pattern, damage):
    assert kernel(triple)(2) == 6 and compilations()
    (file,) = cache.glob(f"*/{pattern}")
    DAMAGES[damage](file)
    assert kernel(triple)(5) == 15 and compilations()
    assert kernel(triple)(7) == 21 and not compilations()
    assert len(list(cache.iterdir())) == 1


def test_the_code_of_one_signature_never_runs_for_another(cache):
    assert (kernel(triple)(2), kernel(triple)(0.5)) == (6, 1.5)
    first, second = cache.iterdir()
    for source, target in (first, cache / "spare"), (second, first), (cache / "spare", second):
        source.rename(target)
    assert (kernel(triple)(2), kernel(triple)(0.5)) == (6, 1.5)


def test_an_entry_that_numba_cannot_read_is_compiled(cache, compilations):
    assert kernel(triple)(2) == 6 and compilations()
    (file,) = cache.glob("*/*.nbc")
    file.write_bytes(b"no pickle")
    (file.parent / "checksum").write_bytes(entries._checksum(file.parent, file.parent.name))
    assert kernel(triple)(5) == 15 and compilations()
    assert kernel(triple)(7) == 21 and not compilations()


def test_a_damaged_copy_does_not_hide_an_intact_one(cache, compilations, monkeypatch, tmp_path):
    assert kernel(triple)(2) == 6 and compilations()
    sealed = shutil.copytree(cache, tmp_path / "sealed")
    next(sealed.glob("*/*.nbc")).write_bytes(b"")
    monkeypatch.setattr(folders, "find", lambda: folders.Folders([sealed, cache], cache))
    assert kernel(triple)(5) == 15 and not compilations()


@pytest.mark.parametrize(
    ("owner", "step"), [(Path, "mkdir"), (os, "replace"), (Path, "write_bytes"), (Path, "rename")]
)
def test_a_write_that_fails_at_any_step_leaves_nothing(cache, compilations, owner, step):
    def disk_is_full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, step, disk_is_full)
        tripled = kernel(triple)
        assert tripled(2) == 6 and compilations()
        assert tripled(5) == 15 and not compilations()
    assert not list(cache.glob("*"))


def test_a_cache_that_has_turned_into_a_file_is_done_without(cache):
    cache.touch()
    assert kernel(triple)(2) == 6


def test_with_nowhere_to_write_a_kernel_is_compiled_once(compilations, monkeypatch):
    monkeypatch.setattr(folders, "find", lambda: folders.Folders([], None))
    tripled = kernel(triple)
    assert tripled(2) == 6 and compilations()
    assert tripled(5) == 15 and not compilations()


def test_each_kind_of_machine_keeps_its_own_entry(cache, compilations, monkeypatch):
    for machine, compiles in ("one", True), ("other", True), ("one", False), ("other", False):
        monkeypatch.setattr(entries, "_machine", machine.__str__)
        assert kernel(triple)(2) == 6 and bool(compilations()) == compiles


def test_other_users_may_read_what_one_has_compiled(cache):
    before = os.umask(0o022)
    try:
        kernel(triple)(2)
    finally:
        os.umask(before)
    modes = {path.stat().st_mode & 0o777 for path in cache.rglob("*")}
    assert modes == {0o755, 0o644}


def test_the_users_own_functions_stay_in_numbas_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "own"))
    kernel(triple)(2)
    assert numba.njit(cache=True)(triple).stats.cache_path.startswith(str(tmp_path / "own"))
