"""A run on disk. docs/format.md describes the manifest and the segments' usual variables.

The other stored formats are specified in the docstrings of these modules:

    checkpoints                              fastda._cycling.storage.checkpoint
    labels/, and a Dataset's manifest entry  fastda._cycling.storage.labels
    the columns of feedback and scores       fastda._cycling.storage.segments
    a Dataset in format version 2            fastda._cycling.format_2
    inflation states                         fastda._pipeline.learnt
    the journal of an analysis's outputs     fastda._system.transaction

The remaining two are specified here.

Observation errors and biases
-----------------------------
fastda._obs.quality.learnt writes these arrays. They are the same on any form of grid. An inflation
state has them under these names, and a checkpoint with the prefix `memory.`. A group is one
variable, observation type and level.

`observations.labels`
    JSON as bytes: `groups`, each as [variable, type, level, unit, heading of the level's column];
    `axes`, the names of the stations' x and y; and `analyses`, how many there have been.
`observations.names`
    JSON as bytes: the stations' names by their keys.
`observations.groups`, (groups, 26)
    0-2: the counts of analyses, observations and rejected observations. 3: the factor on the error
    variance. 4: the mean stated variance. 5-9: the bias record. 10-25: the sums from which the
    factor is estimated, in the order of `OF_PAIRS` and `OF_LAGS` in that module.
`observations.stations`, (stations of each group, 25), sorted by column 0
    0: the key of this station in this group. 1: the group. 2: the station's key. 3, 4: x and y.
    5, 6: the counts of observations and rejected observations. 7: the last analysis it reported in.
    8-12: the bias record. 13: the bias before shrinkage. 14: the scatter of its innovations.
    15: its last residual. 16: the observation error's share of its last innovation's variance.
    17-24: the last background perturbations of eight members.

A bias record is the bias, the mean innovation, that mean's variance, its weight, and the number of
analyses that it averages.

A calibration
-------------
fastda._calibration.storage writes two files.

`calibration.json`
    `format_version`, which is 1; `fastda`, the release; `entropy`, which seeds the random numbers;
    `model`, the model's name; `program` for an external program, as in a run's checkpoint; and
    `inputs`. Those are the options `iterations`, `inflation`, `localization` and `seed`, and
    SHA-256 digests of the arrays `prior` (by variable), `bounds`, `log`, `values` and `errors`.
`calibration.npz`
    The same container as a run's checkpoint, replaced after each run of the model. It has
    `parameters.N` for the N-th variable, (members, values); `members`, those that have not failed;
    their `predictions`; the `misfit` of each iteration so far; the `inflation` of the observation
    errors in each iteration; and `clipped`. For the plot it has the observations' `values` and
    `std`, `prior_predictions`, and for a few parameters `labels`, `logs`, `prior_sample` and
    `sample`.
"""
