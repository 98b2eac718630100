"""The distributions of a response: a file for each, and a line here."""

from daskhet._families.family import Family
from daskhet._families.logistic import Logistic
from daskhet._families.normal import Normal
from daskhet._families.student import Student

FAMILIES: dict[str, type[Family]] = {"normal": Normal, "logistic": Logistic, "student-t": Student}


def family_of(name: str, df: float | None = None, is_censored: bool = False) -> Family:
    return FAMILIES[name](is_censored) if df is None else Student(is_censored, 1 / df)
