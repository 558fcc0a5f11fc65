"""A first ensemble from one state: from random fields, or from the snapshots of a long run."""
