"""The figures that a run keeps of each cycle, as the columns of a table."""

from fastda_kernels.innovations import STATISTICS

# "worst" is the divergence measure of the worst variable: see `watching.health.worst`. The smoothed
# figures are those of the cycle `lag` before.
LATER_COLUMNS = "worst", "smoothed_rmse", "smoothed_spread"
COLUMNS = (*STATISTICS, "crps", "time", *LATER_COLUMNS)
