"""Work made of many runs: tuning, and the paper's tables and figures."""
