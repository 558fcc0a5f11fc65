"""What a filter carries from one cycle to the next."""

from collections.abc import MutableMapping
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks

Memory: TypeAlias = MutableMapping[str, Array]
OF_OBSERVATIONS = "observations."  # the prefix of the keys for observation errors and biases


def of_the_state(memory: Memory) -> list[str]:
    """The keys of the memory that describe the state, and not the observations."""
    return [name for name in memory if not name.startswith(OF_OBSERVATIONS)]


def of_the_observations(memory: Memory) -> dict[str, Array]:
    return {name: own for name, own in memory.items() if name.startswith(OF_OBSERVATIONS)}


class Context:
    """A random stream and the adaptive state: with the ensemble, all that a checkpoint needs."""

    static: Array | None = None  # flat members, which never change

    def __init__(
        self, seed: int | np.random.Generator | None = None, memory: Memory | None = None
    ) -> None:
        if seed is not None and not isinstance(seed, np.random.Generator):
            _checks.integer("seed", seed, 0)
        if memory is not None and not isinstance(memory, MutableMapping):
            raise TypeError(f"learnt must be a dict, got {type(memory).__name__}")
        self._seed = seed
        self.memory: Memory = {} if memory is None else memory

    def become(self, other: "Context") -> None:
        """Take over the other's seed, memory and static members, so that bound calls use those."""
        self._seed, self.memory, self.static = other._seed, other.memory, other.static

    @property
    def rng(self) -> np.random.Generator:
        """Made on first use: most analyses need none, and making one takes as long as they do."""
        if not isinstance(self._seed, np.random.Generator):
            self._seed = np.random.default_rng(self._seed)
        return self._seed

    def recall(self, name: str, shape: tuple[int, ...]) -> Array:
        """An array of the memory to update in place, which starts as zeros.

        It goes into checkpoints, so its shape must not depend on the CPU's vector width.
        """
        array = self.memory.get(name)
        if array is None:
            array = self.memory[name] = np.zeros(shape)
        elif not (
            type(array) is np.ndarray and array.dtype is _checks.FLOAT64 and array.flags.carray
        ):
            array = self.memory[name] = _checks.doubles(f"learnt[{name!r}]", array)  # for a kernel
        if array.shape != shape:
            raise ValueError(
                "the adaptive inflation or localization was learnt in a run on another grid: its "
                f"{name} has shape {array.shape}, not {shape}. Start it afresh for this grid"
            )
        return array
