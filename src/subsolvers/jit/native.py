"""Machine code for one signature of a kernel: loading it from the cache, and compiling it."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numba

from subsolvers.jit import patience, release, signals
from subsolvers.jit.entries import Entry

_USUAL_LOCATORS = "UserProvidedCacheLocator,InTreeCacheLocator,UserWideCacheLocator"
_lock = threading.RLock()


class Native:
    """The machine code of `function` for arguments of the types in `signature`.

    Attributes:
        call: Runs it without a look at the types. It is None until `load` or `compile` succeeds.
    """

    def __init__(
        self, function: Callable[..., Any], flags: dict[str, Any], signature: tuple[Any, ...]
    ) -> None:
        self._function, self._flags, self.signature = function, flags, signature
        self._entry = Entry(function, signature)
        self.call: Callable[..., Any] | None = None

    def load(self) -> None:
        """Take the code from the cache, if it is there and can be read.

        The caller must be inside `undisturbed`.
        """
        if self.call is None and (folder := self._entry.find()):
            try:
                self._build(folder, release.spare_the_compiler)
            except Exception:  # Unpickling can raise anything.
                self._entry.discard(folder)

    def compile(self) -> None:
        """Compile the code, and keep it in the cache if that can be done."""
        with undisturbed(), self._entry.draft() as draft:
            if self.call is not None:  # Another thread was quicker.
                return
            if not (self._build(draft) and draft and self._entry.keep(draft)):
                patience.renew()  # The next process is better off interpreting again.

    def _build(self, folder: Path | None, prepare: Callable[[Any], object] = id) -> bool:
        """Let numba load from `folder`, or compile and write there. False if the write failed."""
        with Locator.pointing(self._function, folder):
            dispatcher = numba.njit(cache=folder is not None, **self._flags)(self._function)
        prepare(dispatcher)
        failed_to_write = False
        try:
            dispatcher.compile(self.signature)
        except Exception:
            if not dispatcher.signatures:  # numba adds the signature before it writes.
                raise
            failed_to_write = True
        self._dispatcher = dispatcher  # It owns the code.
        self.call = dispatcher.get_overload(self.signature)
        return not failed_to_write


@contextmanager
def undisturbed() -> Iterator[None]:
    """Keep out other threads, signals, and collections, which would walk numba's many objects."""
    with _lock, signals.held_back():
        collects = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collects:
                gc.collect(0)  # A signal must not meet LLVM's finalisers once it is let through.
                gc.enable()


class Locator:
    """Gives numba the folder of a kernel, through its setting CACHE_LOCATOR_CLASSES.

    numba's own locators pass over a folder that cannot be written, even if it holds the code.
    """

    _wanted: ClassVar[dict[Callable[..., Any], Path | None]] = {}

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @classmethod
    @contextmanager
    def pointing(cls, function: Callable[..., Any], folder: Path | None) -> Iterator[None]:
        """Send the cache of `function` to `folder`. That of any other function stays in place."""
        config: Any = numba.config
        before, cls._wanted = config.CACHE_LOCATOR_CLASSES, {function: folder}
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.{cls.__name__},{before or _USUAL_LOCATORS}"
        try:
            yield
        finally:
            config.CACHE_LOCATOR_CLASSES = before

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "Locator | None":
        folder = cls._wanted.get(function)
        return cls(folder) if folder else None

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> int:
        """The folder's name already stands for the source."""
        return 0

    def get_disambiguator(self) -> str:
        return "0"
