"""A run on disk: its manifest, segments and checkpoints. docs/format.md describes it."""
