"""The one cycle loop, and what feeds it."""
