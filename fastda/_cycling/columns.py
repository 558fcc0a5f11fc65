"""The figures that a run keeps of each cycle, as the columns of a table."""

from fastda_kernels.innovations import STATISTICS

# "worst" is for a state of several variables: how near the worst of them is to counting as lost.
# The smoothed figures are those of the cycle `lag` before.
LATER_COLUMNS = "worst", "smoothed_rmse", "smoothed_spread"
COLUMNS = (*STATISTICS, "crps", "time", *LATER_COLUMNS)
