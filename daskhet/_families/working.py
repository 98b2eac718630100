"""The regression that starts a fit: normal errors in a family's working response."""

from dataclasses import dataclass, field

import numpy as np

from daskhet._families.compiled import Compiled
from daskhet._families.family import Cases, Derivatives
from daskhet._families.normal import Normal


@dataclass(frozen=True)
class Working(Normal):
    family: Compiled = field(kw_only=True)
    mean_response: float = field(kw_only=True)

    is_location = False

    def derivatives(self, cases: Cases) -> Derivatives:
        response, precision = self.family.working_response(cases.y, self.mean_response)
        # A censored row may stand at the very end of the support.
        response, log_precision = (np.nan_to_num(line, posinf=0, neginf=0) for line in (response, np.log(precision)))
        return super().derivatives(
            Cases(response, [cases.predictors[0], cases.predictors[1] - log_precision], cases.weight)
        )
