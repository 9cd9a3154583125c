"""The stage `route`."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.limits import MAX_CHANNELS
from ...core.model import Channel
from ..context import Context
from ..kernel import Kernel
from ..stage import Stage


class Route(Stage):
    """Copies or mixes channels. An input that the signal lacks is silent."""

    kind = "route"

    sources: tuple[Channel, ...] | None = Field(
        default=None, min_length=1, max_length=MAX_CHANNELS, description="For each output, the input that it copies."
    )
    matrix: tuple[tuple[float, ...], ...] | None = Field(
        default=None, min_length=1, max_length=MAX_CHANNELS, description="Or a row of input gains for each output."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("sources", "matrix")
        if self.matrix and (len({len(row) for row in self.matrix}) > 1 or not self.matrix[0]):
            raise InputError("the rows of matrix must have one length: a gain for each input")
        return self

    def kernel(self, context: Context) -> Kernel:
        matrix = np.array(self.matrix) if self.matrix else np.eye(MAX_CHANNELS)[np.array(self.sources) - 1]
        return Kernel(matrix[..., None])
