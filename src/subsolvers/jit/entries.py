"""The entries of the disk cache: one folder for each kernel, signature and kind of machine.

numba trusts its files, so an empty one raises and a damaged one may crash the process. An entry is
therefore written under another name, sealed with a checksum and renamed, and never changed again.
One that fails its checksum counts as absent. No error of the file system leaves this module.
"""

import hashlib
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from subsolvers.jit import folders
from subsolvers.jit.fingerprints import fingerprint

_SEAL = "checksum"


class Entry:
    """Where the machine code of `function` for one signature is, or will be.

    The folder's name is the kernel's, then a digest of what an upgrade changes, and then a digest
    of what tells one entry of the kernel from another.
    """

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        file = function.__code__.co_filename
        self._kernel = re.sub("[<>]", "", f"{function.__module__}.{function.__qualname__}")
        self._edition = f"{self._kernel}-{_digest(fingerprint(file), numba.__version__)}"
        variant = _digest(*map(str, signature), _machine(), function.__code__.co_code.hex())
        self._name = f"{self._edition}-{variant}"
        # Without the source, nothing tells whether machine code is outdated.
        self._folders = folders.find() if os.path.isfile(file) else folders.Folders([], None)

    def find(self) -> Path | None:
        """Return the folder of an intact copy."""
        copies = (folder / self._name for folder in self._folders.searched)
        return next(filter(_is_intact, copies), None)

    def discard(self, copy: Path) -> None:
        """Make room for new code in place of a copy that passed its checksum and yet is no use."""
        _remove(copy)

    @contextmanager
    def draft(self) -> Iterator[Path | None]:
        """Yield the path of a folder for `keep`, or None if nothing can be written."""
        folder = self._folders.writable
        if folder is None or not folders.can_write(folder):
            yield None
            return
        path = folders.unused_path(folder)
        try:
            yield path
        finally:
            _remove(path)

    def keep(self, draft: Path) -> bool:
        """Make the draft the entry, and delete outdated ones. Tell whether the entry now exists."""
        target = draft.with_name(self._name)
        with suppress(OSError):
            (draft / _SEAL).write_bytes(_checksum(draft, self._name))
            if not _is_intact(target):  # Another process may have been quicker.
                _remove(target)
                draft.rename(target)
            for other in draft.parent.glob(f"{self._kernel}-*"):
                if not other.name.startswith(self._edition):
                    _remove(other)
        return _is_intact(target)


def _is_intact(entry: Path) -> bool:
    try:
        return (entry / _SEAL).read_bytes() == _checksum(entry, entry.name)
    except OSError:
        return False


def _checksum(folder: Path, name: str) -> bytes:
    total = hashlib.sha256(name.encode())
    for file in sorted(folder.iterdir()):
        if file.name != _SEAL and not file.name.startswith("."):  # File browsers add hidden files.
            total.update(os.fsencode(file.name) + hashlib.sha256(file.read_bytes()).digest())
    return total.hexdigest().encode()


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def _digest(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@cache
def _machine() -> str:
    """Describe the interpreter, and the processor for which numba compiles."""
    config: Any = numba.config
    name, features = config.CPU_NAME, config.CPU_FEATURES
    if name is None:
        name = llvmlite.binding.get_host_cpu_name()
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot list the features of every processor.
            features = llvmlite.binding.get_host_cpu_features().flatten(), bool(config.ENABLE_AVX)
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return repr((python, llvmlite.binding.get_process_triple(), name, features))
