"""What a table's weights, events and limits turn out to be, from a pass over them."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from daskhet._errors import warn
from daskhet._families.censoring import reaches
from daskhet._formula.factors import Factor
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch
from daskhet._types import Floats


def with_mean_one(table: PartitionedTable, weight: Factor) -> Factor:
    """Among the positive ones. Any faults are left for the first read to name."""
    total, count = table.total(partial(_weights, weight))
    return (
        Factor.compile(weight.name, f"({weight.code}) * {float(count / total)!r}", "number")
        if 0 < total < np.inf
        else weight
    )


def as_event(table: PartitionedTable, status: Factor) -> Factor:
    n_twos, n_others = table.total(partial(_statuses, status))
    if n_others or not n_twos:
        return status
    warn(
        f"{status.name} is coded 1 and 2, so 2 is taken as the event, as in R. To say which it is, and silence this "
        f'warning, pass event="{status.name} == 2" or "{status.name} == 1".'
    )
    return Factor.compile(status.name, f"({status.code}) - 1", "number")


def uses_response(limit: Factor | None, response: Factor) -> bool:
    return limit is not None and {use.name for use in response.uses} <= {use.name for use in limit.uses}


def tells_outcome(table: PartitionedTable, vectors: Mapping[str, Factor]) -> bool:
    """Whether the right limit is made of the response, or is there only in the rows that it censors."""
    if (limit := vectors.get("right")) is None:
        return False
    n_unreached, n_reached, n_open = table.total(partial(_limits, vectors["y"], limit))
    if tells := uses_response(limit, vectors["y"]) or bool(n_reached > 2 and n_open and not n_unreached):
        warn(
            f"right={limit.name} says which rows are censored, so it would give each row's outcome away, and forecasts "
            "ignore it. For survival times, pass event= (--event) in its place: true where the event was seen."
        )
    return tells


# These run on workers.


@np.errstate(all="ignore")
def _weights(weight: Factor, batch: Batch) -> Floats:
    values = weight.numbers(batch.complete())
    return np.array([values.sum(), (values > 0).sum()])


@np.errstate(all="ignore")
def _statuses(status: Factor, batch: Batch) -> Floats:
    values = status.numbers(batch.complete())
    return np.array([(values == 2).sum(), ((values != 1) & (values != 2)).sum()])


@np.errstate(all="ignore")
def _limits(response: Factor, limit: Factor, batch: Batch) -> Floats:
    y, right = (factor.numbers(batch.complete()) for factor in (response, limit))
    is_reached, is_open = reaches(y, {"right": right}, "right"), np.isinf(right)
    return np.array([(~is_reached & ~is_open).sum(), is_reached.sum(), is_open.sum()])
