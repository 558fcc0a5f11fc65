"""The cycle loop, what feeds it, and what keeps its output."""
