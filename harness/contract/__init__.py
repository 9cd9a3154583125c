"""The tests that every method and estimator must pass. Give pytest one under a name that starts with Test."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pytest

from ...analysis import Method
from ...analysis.methods import METHODS
from ...core.plugins import choose_model
from ..measurement.estimator import Estimator, EstimatorKeys

__all__ = ["estimator_contract", "method_contract"]

pytest.register_assert_rewrite(*(f"{__name__}.{name}" for name in ("accuracy", "diagnosis", "stimulus")))


def method_contract(
    method: type[Method] | str, *, floor_db: float = -100, stretch: float = 1, diagnoses: bool = False, **keys: Any
) -> type:
    """The tests of a method with these `keys`. `floor_db` is the complex error that it may have with no noise.

    `stretch` lengthens every stimulus. With `diagnoses` it must also average, and make findings, as our methods do.
    """
    from .accuracy import Accuracy
    from .diagnosis import Diagnosis
    from .stimulus import Stimulus

    members = {"method": _method(method), "keys": keys, "floor_db": floor_db, "stretch": stretch, "averages": diagnoses}
    return type("MethodContract", (Stimulus, Accuracy, *[Diagnosis] * diagnoses), members)


def estimator_contract(
    estimator: Callable[..., Any] | str | Sequence[str], *, kind: str = "ess", floor_db: float = -100, **keys: Any
) -> type:
    """The tests of a function, its name, or a command's words, on the stimulus of the method `kind`.

    `keys` are those of a [[method]] table, such as ir_start_s.
    """
    from .accuracy import Accuracy

    own = {key: keys.pop(key) for key in EstimatorKeys.model_fields if key in keys}
    if callable(estimator):
        chosen = Estimator(EstimatorKeys(estimator=getattr(estimator, "__name__", "the estimator"), **own), estimator)
    else:
        own["estimator" if isinstance(estimator, str) else "command"] = estimator
        chosen = Estimator.of(EstimatorKeys(**own), Path())
    members = {"method": _method(kind), "keys": keys, "floor_db": floor_db, "estimator": chosen, "states_band": False}
    return type("EstimatorContract", (Accuracy,), members)


def _method(method: type[Method] | str) -> type[Method]:
    return choose_model("method", method, METHODS, Method, Path()) if isinstance(method, str) else method
