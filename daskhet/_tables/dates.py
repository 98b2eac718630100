"""Read dates and times from text, in the spellings that leave no doubt but the order of day and month.

A time is the clock's as it is written: a time zone after it is passed over.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._tables.labels import NO_TEXT, visible

MOMENT = pa.timestamp("us")

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {
    **{name[:length]: k for k, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)},
    **{f"{k:0{width}}": k for k in range(1, 13) for width in (1, 2)},
    **{f"q{k + 1}": 3 * k + 1 for k in range(4)},
}
_YEAR, _DAY, _MONTH = r"(?P<year>[12]\d\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)"
_NAMED, _GAP = r"(?P<month>[a-z]{3,9})", r"[-/., ]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?:z|utc|[a-z]{2,3}t))?(?: ?[-+]\d\d(?::?\d\d)?)?"
_TIME = rf"(?:(?:[t_:]|,? +|,? at ){_CLOCK}{_ZONE})?"
_SPELLINGS = [
    rf"{_YEAR}(?:[-/.]|年){_MONTH}(?:[-/.]|月){_DAY}日?{_TIME}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?:t?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?{_ZONE})?",
    rf"{_YEAR}[-/m]{_MONTH}",
    rf"{_WEEKDAY}{_DAY}(?: of)?{_GAP}{_NAMED}{_GAP}{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAMED}{_GAP}{_DAY}[-/., ]+{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAMED} +{_DAY} {_CLOCK}{_ZONE} {_YEAR}",
    rf"{_YEAR}{_GAP}{_NAMED}{_GAP}{_DAY}{_TIME}",
    rf"{_NAMED}{_GAP}{_YEAR}",
    rf"{_YEAR}{_GAP}{_NAMED}",
    rf"{_MONTH}[-/]{_YEAR}",
    rf"{_YEAR}[- ]?(?P<month>q[1-4])",
    rf"(?P<month>q[1-4])[- ]?{_YEAR}",
]
_ORDERS = {True: rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}{_TIME}", False: rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}{_TIME}"}


def parse_dates(text: pa.Array, day_first: bool) -> pa.Array:
    """Anything else becomes null, and so does a year of two digits, which could be of any century or be the day."""
    text = pc.replace_substring_regex(pc.utf8_lower(visible(text)), "[\xa0\u202f]", " ")
    found = pa.nulls(len(text), MOMENT)
    for spelling in (_SPELLINGS[0], _ORDERS[day_first], *_SPELLINGS[1:]):
        parts = pc.extract_regex(text, f"^{spelling}$")
        if parts.null_count < len(parts):
            found = pc.coalesce(found, _assemble(parts))
            text = pc.if_else(found.is_valid(), NO_TEXT, text)
    return found


def parse_date(text: str) -> pa.Array | None:
    """The one moment that `text` spells, in an array, or None."""
    first, second = (parse_dates(pa.array([text.strip()]), day_first) for day_first in (True, False))
    found = pc.coalesce(first, second)
    is_doubtful = not (first.null_count or second.null_count or first.equals(second))
    return None if found.null_count or is_doubtful else found


def as_moments(column: pa.Array) -> pa.Array:
    """Typed dates or timestamps, as their own clock shows them."""
    if pa.types.is_time(column.type):  # on the first day
        column = column.cast(pa.time64("us"), safe=False).cast(pa.int64())
    if getattr(column.type, "tz", None):
        column = pc.local_timestamp(column)
    return column.cast(MOMENT, safe=False)


def _assemble(parts: pa.StructArray) -> pa.Array:
    given = {field.name: values for field, values in zip(parts.type, parts.flatten(), strict=True)}

    def number(name: str, default: float) -> np.ndarray:
        if name not in given:
            return np.full(len(parts), default)
        digits = pc.if_else(pc.equal(given[name], ""), str(default), given[name])
        return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)

    months = pa.array(_MONTH_NUMBERS.values(), pa.float64())
    month = months.take(pc.index_in(given["month"], pa.array(_MONTH_NUMBERS.keys()))).to_numpy(zero_copy_only=False)
    day, hour, minute, second = number("day", 1), number("hour", 0), number("minute", 0), number("second", 0)
    sound = (month > 0) & (day > 0) & (hour < 24) & (minute < 60) & (second < 61)
    if "half" in given:
        half = given["half"].fill_null("").to_numpy(zero_copy_only=False)
        sound &= (half == "") | (hour <= 12)
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    start = np.where(sound, 12 * (number("year", 0) - 1970) + month - 1, 0).astype("i8").astype("M8[M]")
    date = start + np.where(sound, day - 1, 0).astype("i8").astype("m8[D]")
    clock = np.where(sound, np.round(1e6 * (3600 * hour + 60 * minute + second)), 0).astype("i8").astype("m8[us]")
    return pa.array(date + clock, MOMENT, mask=~sound | (date.astype("M8[M]") != start))
