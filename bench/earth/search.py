"""The best LETKF for a case: a step at a time along each option, until none gains."""

import functools

import fastda

from . import twin

SEED = 0
_RELAXATIONS = 0.1, 0.3, 0.5, 0.7, 0.85, 1.0
_INFLATIONS = 1.0, 1.03, 1.08
# What it found: halfwidth, vertical halfwidth and relaxation. The inflation was 1 in each.
_FOUND = {
    "atmosphere": ("1400 km", 1.0, 0.5),
    "atmosphere, no far south": ("1400 km", 1.0, 0.3),
    "ocean": ("100 km", None, 0.3),
    "ocean, altimeter alone": ("100 km", None, 0.5),
    "ocean, no east": ("140 km", "2000 m", 0.5),
    "atmosphere, sparse": ("2000 km", 1.0, 0.5),
    "atmosphere, low winds alone": ("700 km", 1.0, 0.7),
    "atmosphere, no winds": ("700 km", 1.0, 0.3),
    "atmosphere, few members": ("700 km", 1.0, 0.7),
    "ocean, few members": ("70 km", None, 0.5),
    "ocean, sparse": ("140 km", "2000 m", 0.3),
    "ocean, drifters in the west": ("140 km", None, 0.5),
}


def recorded(name):
    halfwidth, vertical, relaxation = _FOUND[name]
    return fastda.LETKF(halfwidth=halfwidth, vertical_halfwidth=vertical, relaxation=relaxation)


def best_letkf(case):
    ladders = {
        "halfwidth": case.halfwidths,
        "relaxation": _RELAXATIONS,
        "vertical_halfwidth": case.vertical_halfwidths,
        "inflation": _INFLATIONS,
    }

    def method(rungs):
        return fastda.LETKF(**{name: own[n] for (name, own), n in zip(ladders.items(), rungs)})

    error = functools.cache(lambda rungs: twin.run(case, method(rungs), SEED).error)
    best, start = (*case.first_rungs, 0), None
    while best != start:
        start = best
        for axis, ladder in enumerate(ladders.values()):
            before = best
            for step in (-1, 1):
                while 0 <= (rung := best[axis] + step) < len(ladder):
                    tried = (*best[:axis], rung, *best[axis + 1 :])
                    if error(best) <= error(tried):
                        break
                    best = tried
                if best != before:
                    break
    return method(best)
