"""SciPy's k-d tree, which takes a fifth of a second to import and is not always needed."""

from typing import TYPE_CHECKING

from fastda_kernels.jit import Array

if TYPE_CHECKING:
    from scipy.spatial import KDTree


def tree(
    places: Array, leaf: int = 10, balanced: bool = True, periods: Array | None = None
) -> "KDTree":
    from scipy.spatial import KDTree

    return KDTree(places, leaf, balanced_tree=balanced, boxsize=periods)
