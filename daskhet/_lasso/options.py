"""The lasso's options, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from daskhet._fitting.options import RunOptions


@dataclass(frozen=True)
class LassoOptions(RunOptions):
    penalty: float | None
    variance_penalty: float | None
    l1_ratio: float
    standardize: bool
    variance_features: Any
    unpenalized: Any
    validation: Any
    random_state: Any

    def __post_init__(self) -> None:
        for name in ("penalty", "variance_penalty"):
            if (value := getattr(self, name)) is not None and not (_is_number(value) and 0 <= value < np.inf):
                raise ValueError(f"{name} must be a number, 0 or more, or None to choose it, not {value!r}.")
        if not (_is_number(self.l1_ratio) and 0 < self.l1_ratio <= 1):
            raise ValueError(f"l1_ratio must be above 0 and at most 1, not {self.l1_ratio!r}. At 0 no effect is zero.")
        self.check(standardize=(True, False))
        if self.mask is None and not self.is_auto and not (_is_number(self.validation) and 0 <= self.validation < 1):
            raise ValueError(
                'validation must be the share of rows to hold out, such as 0.1, a mask or "auto", '
                f"not {self.validation!r}."
            )

    @property
    def is_auto(self) -> bool:
        return isinstance(self.validation, str) and self.validation == "auto"

    @property
    def mask(self) -> Any:
        return self.validation if np.ndim(self.validation) else None


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
