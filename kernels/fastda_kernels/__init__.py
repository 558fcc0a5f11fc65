"""Numba kernels behind fastda. Private: they check nothing, so call them through `fastda`.

Conventions shared by all kernels:

- They never allocate and they release the GIL. Scratch space is an argument.
- One that can be shared among threads starts with ``(first, last, scratch...)``, the range of
  work items it does. An item's result never depends on the range, so neither do the bits.
- An ensemble under analysis is a float64 array of *rows*: K perturbations, then the mean, then
  the variance. Its columns are padded with zeros to whole *tiles*, one SIMD vector wide.

More terms that the kernels share:

- A *line* is one SIMD vector in scratch space, usually with a grid point in each lane.
- A *layer* is one of the values at a point: a variable, or a level of one.
- A *taper* holds the localization weights between points and observations: see `taper`.
- `seen` is the ensemble in observation space, with the innovations: see `innovations`.
"""
