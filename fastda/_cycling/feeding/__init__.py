"""Where a run's observations come from, and its clock."""
