"""Sizes at which a formula is refused, before memory is taken."""

MAX_COLUMNS = 20_000
MAX_LEVELS = 10_000
MAX_LEVELS_UNMARKED = 1_000  # text that is not wrapped in C(), and contrasts that need a dense matrix
MAX_BASIS = 1_000  # the df of a spline, or the degree of a polynomial
MAX_SMOOTH_COLUMNS = 1_500  # k times the levels of `by`
MAX_SURFACE_BASIS = 20  # of each margin
MAX_SLOPES = 16  # the effects that one term gives each level
MAX_TERM_PRODUCTS = 500_000
