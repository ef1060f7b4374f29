"""Options as cyipopt takes them: one at a time, as text or as bytes."""

from collections.abc import Mapping
from typing import Any

from psqp.plugins.log import TABLE
from psqp.plugins.option_text import with_default_file
from psqp.plugins.settings import IPOPTS_TOL, Settings


def decoded(word: Any) -> Any:
    return word.decode() if isinstance(word, bytes) else word


def checked(keyword: Any, value: Any) -> dict[str, Any]:
    """Return the one option. A bad one is a `TypeError`, which is what cyipopt's users catch."""
    option = {decoded(keyword): decoded(value)}
    try:
        Settings(for_ipopt=option)
    except ValueError as error:
        raise TypeError(str(error)) from None
    return option


def settings_of(options: Mapping[str, Any]) -> Settings:
    """As Ipopt does, aim at its tolerance, print the iterations and read its file."""
    for_ipopt = with_default_file({"tol": IPOPTS_TOL, **options})
    return Settings(for_ipopt=for_ipopt, defaults={"verbose": TABLE})
