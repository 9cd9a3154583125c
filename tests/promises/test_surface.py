"""A program written against one release works with every later one."""

import pytest

from promises.surface import broken, describe, promised, surface


def test_nothing_that_was_promised_is_gone():
    lost = broken(promised(), surface())
    assert not lost, "\n".join(lost)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "f() has lost c"),
        (lambda x, b=1, *, c=2: 0, "f() has lost a"),
        (lambda a, *, b=1, c=2: 0, "f() has lost b@2"),
        (lambda a, b=5, *, c=2: 0, "f() has lost b=1"),
        (lambda a, b=1, *, c=2, d: 0, "f() now needs d"),
    ],
)
def test_only_additions_pass(later, message):
    lost = broken(describe("f", lambda a, b=1, *, c=2: 0), describe("f", later))
    assert next(iter(lost), None) == message
