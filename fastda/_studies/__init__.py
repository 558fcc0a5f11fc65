"""Work made of many runs: tuning, the paper's tables and figures, and plots."""
