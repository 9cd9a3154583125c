"""Remembering the latest results of slow, pure functions of arrays.

The seeds of a case, and the cases of a scenario, often play one stimulus through the same stages. A result is found by
a hash of the arguments' contents, so it is the one that the function would return, whatever ran before.
"""

import functools
import hashlib
import pickle
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")

_MAX_BYTES = 48 * 2**20  # of all results together, which is little beside the work that makes them
_MAX_RESULT_BYTES = _MAX_BYTES // 2  # a larger one would push out all the others
_MAX_RESULTS = 256  # however small
_SMALL_BYTES = 4096  # forgetting such a result makes no room to speak of

_results: dict[bytes, bytes] = {}  # pickled, so that each caller gets a copy; the latest to be used comes last
_lock = threading.Lock()


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function reuse its result for equal arguments. It must depend on nothing else, and change none of them."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        call, arrays = _parts((function.__module__, function.__qualname__, args, kwargs))
        if _is_large(arrays):
            return function(*args, **kwargs)
        digest = hashlib.sha256(call)
        for array in arrays:
            digest.update(array)
        key = digest.digest()
        if (stored := _results.get(key)) is None:
            result = function(*args, **kwargs)
            if _is_large(_parts(result)[1]):
                return result
            stored = pickle.dumps(result, 4)  # protocol 5 would keep an array read-only
        else:
            result = cast(T, pickle.loads(stored))
        _keep(key, stored)
        return result

    return wrapper


def _parts(value: object) -> tuple[bytes, list[memoryview]]:
    """Return the pickle of a value without its arrays, and views of their bytes."""
    buffers: list[pickle.PickleBuffer] = []
    return pickle.dumps(value, 5, buffer_callback=buffers.append), [buffer.raw() for buffer in buffers]


def _is_large(arrays: list[memoryview]) -> bool:
    return sum(array.nbytes for array in arrays) > _MAX_RESULT_BYTES


def _keep(key: bytes, stored: bytes) -> None:
    """Store a result as the latest, and forget the oldest that no longer fit."""
    with _lock:
        _results.pop(key, None)
        _results[key] = stored
        excess = sum(map(len, _results.values())) - _MAX_BYTES
        for old in [old for old, result in _results.items() if len(result) > _SMALL_BYTES]:
            if excess > 0:
                excess -= len(_results.pop(old))
        if len(_results) > _MAX_RESULTS:
            del _results[next(iter(_results))]
