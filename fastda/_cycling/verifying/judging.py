"""The warnings that a run's scores give at its end.

They tell of leads that met no observation, and of a `withhold` that withheld nothing. With a free
run, `summary.warn_if_worse` tells of a variable or type whose error is over 1.05 times the free
run's, beyond chance: in the background, at a lead, or at withheld observations.
"""

from ..._errors import warn
from ..._obs import stations
from ..._obs.verification.scores import FORECAST, OF_CYCLES, Scores
from ..storage.settings import Settings


def warn_of(scores: Scores, settings: Settings) -> None:
    if not (settings.leads or settings.free_run or settings.withhold):
        return
    lines = dict(zip(OF_CYCLES, scores.of_cycles().T))
    scored = lines["lead"][lines["kind"] == FORECAST]
    if lacking := [str(lead) for lead in settings.leads or () if lead not in scored]:
        warn(
            f"leads has {', '.join(lacking)}, but no observation was that many steps after an "
            "analysis, so those forecasts have no scores; choose other leads, or move "
            "observations to the nearest analysis time with Layout(time_window=...)"
        )
    # An array's observations come one at a time, so only now are all their types known.
    types = sorted({own.obs_type for own in scores.groups})
    if isinstance(wanted := settings.withhold, float):
        if not lines["withheld"].any():
            warn(stations.none_drawn(wanted))
    elif wanted and not stations.are_of_types(wanted, types).all():
        warn(f"withhold names {', '.join(wanted)}, but the types were {', '.join(types)}")
    if settings.free_run:
        from ..._obs.verification import summary

        summary.warn_if_worse(scores)
