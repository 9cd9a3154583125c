"""The contract suite: the pytest tests that every method and estimator must pass, ours and a user's alike.

Each function returns a test class. Assign it to a name that starts with Test, and pytest collects it:

    TestMine = method_contract(MyMethod)

A method generates a stimulus and estimates the impulse response from its recording. An estimator does only the second.
A method's keys are its parameters, and a rig is a simulated device.
"""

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
    """Return the tests of a method's stimulus, keys and accuracy.

    Parameters
    ----------
    method : type or str
        The method's class, or its name as a scenario would give it.
    floor_db : float
        The largest complex error that it may have on a noiseless linear rig.
    stretch : float
        A factor on the duration of every stimulus, for a method that needs longer ones.
    diagnoses : bool
        Whether it must also average its repeats and report faults, as the built-in methods do.
    **keys
        The method's own keys, which every test then uses.
    """
    from .accuracy import Accuracy
    from .diagnosis import Diagnosis
    from .stimulus import Stimulus

    members = {"method": _method(method), "keys": keys, "floor_db": floor_db, "stretch": stretch, "averages": diagnoses}
    return type("MethodContract", (Stimulus, Accuracy, Diagnosis) if diagnoses else (Stimulus, Accuracy), members)


def estimator_contract(
    estimator: Callable[..., Any] | str | Sequence[str], *, kind: str = "ess", floor_db: float = -100, **keys: Any
) -> type:
    """Return the tests of an estimator's accuracy.

    Parameters
    ----------
    estimator : callable, str or sequence of str
        A function, the name of one, or the words of a command.
    kind : str
        The method whose stimulus is played.
    floor_db : float
        The largest complex error that it may have on a noiseless linear rig.
    **keys
        The keys of a scenario's [[method]] table, such as `ir_start_s`.
    """
    from .accuracy import Accuracy

    estimator_keys = {key: keys.pop(key) for key in EstimatorKeys.model_fields if key in keys}
    if callable(estimator):
        name = getattr(estimator, "__name__", "the estimator")
        chosen = Estimator(EstimatorKeys(estimator=name, **estimator_keys), estimator)
    else:
        estimator_keys["estimator" if isinstance(estimator, str) else "command"] = estimator
        chosen = Estimator.from_keys(EstimatorKeys(**estimator_keys), Path())
    members = {"method": _method(kind), "keys": keys, "floor_db": floor_db, "estimator": chosen}
    return type("EstimatorContract", (Accuracy,), members)


def _method(method: type[Method] | str) -> type[Method]:
    return choose_model("method", method, METHODS, Method, Path()) if isinstance(method, str) else method
