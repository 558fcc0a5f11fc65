"""What inflation and the half-widths have learnt, in a file, between single analyses."""

from pathlib import Path

from fastda_kernels.jit import Array

from .._storage import checkpoint
from .options import Options


def recall(options: Options) -> dict[str, Array] | None:
    """The file need not exist at first."""
    if options.get("method") == "iterative":
        raise ValueError("the iterative method needs --model")
    automatic = "auto" in (options.get("halfwidth"), options.get("vertical_halfwidth"))
    if (options.get("inflation") == "adaptive" or automatic) != ("inflation_state" in options):
        raise ValueError(
            "without --model, --inflation adaptive and --inflation-state FILE go together; a "
            "half-width of auto needs that file too"
        )
    if "inflation_state" not in options:
        return None
    path = Path(options["inflation_state"])
    if not path.parent.is_dir():
        raise ValueError(f"--inflation-state: there is no directory {path.parent}")
    stored = checkpoint.read(path) if path.exists() else {"arrays": []}
    return {name: stored[name] for name in stored["arrays"]}


def keep(options: Options, memory: dict[str, Array] | None) -> None:
    """After the analysis is written, so that a failed command can be run again."""
    if memory is not None:
        checkpoint.write(Path(options["inflation_state"]), memory)
