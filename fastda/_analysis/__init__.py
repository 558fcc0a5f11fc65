"""What the filters share: their buffers, their view of the observations, and the steps."""
