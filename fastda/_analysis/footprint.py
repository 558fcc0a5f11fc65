"""Upper bounds on the memory of an analysis that holds the whole state, in bytes."""

from .config import FilterConfig

_OF_A_VALUE, _OF_AN_OBSERVATION = 24, 40  # doubles for each, besides its members
# A weight and its index; the search's own copy; and what a filter derives from it, or keeps to
# change the half-width.
_EACH_PAIR, _TO_ADJUST = 32, 24


def of_the_members(config: FilterConfig, members: int, values: int, rows: int, lag: int) -> float:
    """The filter's own arrays, for `values` values in each member and `rows` observations."""
    copies = config.copies + lag + 2 * config.control
    copies += sum(map(bool, (config.smoothing, config.additive_inflation, config.rotate)))
    copies += bool(config.perturbation_relaxation) + bool(config.static_weight)
    each_value = copies * (members + 2) + _OF_A_VALUE
    return 8 * (values * each_value + rows * ((2 + config.copies) * members + _OF_AN_OBSERVATION))


def of_the_localization(config: FilterConfig, pairs: float) -> float:
    """The tapers, for `pairs` of an observation and a point or observation in its reach."""
    return pairs * (_EACH_PAIR + _TO_ADJUST * (config.own_halfwidth or config.own_vertical))
