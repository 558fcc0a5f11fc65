"""What is measured after each analysis, and the warnings that follow from it.

`watch` has the thresholds of `LostTrackWarning`, and `health` those of `Result.diverged`.

The recorders also feed `_obs.quality.symptoms`, which gives `SuspectInputWarning` once in a run. It
looks at spans of 50 cycles from the eleventh on, ever farther apart, and needs 25 of a span. It
reports these faults of a type of observation, where chance does not explain them:

- Biased stations: over 3% have a mean innovation half an observation error from the median of their
  level, and the typical innovation is under three times the expected.
- Errors stated too small, or too much spread: a station's successive innovations have a correlation
  under -0.15. Stations that move cannot show this.
- Errors stated too large: the innovations are under 0.6 of the observation errors alone.
- Gross errors: over 0.5% of the innovations are five times their usual size.
"""
