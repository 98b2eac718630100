"""The distributions of a response: a file for each, and a line here."""

from daskhet._families.beta import Beta
from daskhet._families.binary import Logit, Probit
from daskhet._families.box_cox import BoxCox, BoxCoxT
from daskhet._families.family import Family
from daskhet._families.gamma import Gamma
from daskhet._families.logistic import Logistic
from daskhet._families.negative_binomial import NegativeBinomial
from daskhet._families.normal import Normal
from daskhet._families.poisson import Poisson
from daskhet._families.shash import Shash
from daskhet._families.student import Student
from daskhet._families.tweedie import Tweedie
from daskhet._families.varying_tail import VaryingTail

FAMILIES: dict[str, type[Family]] = {
    "normal": Normal,
    "logistic": Logistic,
    "student-t": Student,
    "gamma": Gamma,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "tweedie": Tweedie,
    "beta": Beta,
    "probit": Probit,
    "logit": Logit,
    "box-cox": BoxCox,
    "box-cox-t": BoxCoxT,
    "shash": Shash,
}


def family_of(name: str, shape: float | None = None, is_censored: bool = False, has_tail: bool = False) -> Family:
    """`shape` is Student's 1 / df or Tweedie's power, if it is known. `has_tail` says that the tail has a formula."""
    kind = VaryingTail if has_tail and name == "student-t" else FAMILIES[name]
    return kind(is_censored).given([] if shape is None else [shape])
