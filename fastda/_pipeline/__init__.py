"""One analysis: its two passes over the blocks, and its outputs."""
