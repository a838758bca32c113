"""Results that more than one check or entry needs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def cached(function: F) -> F:
    """As `functools.cache`, but kept on the first argument, which may be frozen and hold arrays."""

    @wraps(function)
    def remembering(owner: Any, *args: Any) -> Any:
        results, key = vars(owner).setdefault("_cached", {}), (function.__qualname__, *args)
        if key not in results:
            results[key] = function(owner, *args)
        return results[key]

    return cast(F, remembering)
