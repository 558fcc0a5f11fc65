"""Write the reference pages in docs/api from the docstrings: python docs/make_reference.py"""

import functools
import inspect
import re
from pathlib import Path

from numpydoc.docscrape import NumpyDocString

import fastda
from fastda import _docstrings

FOLDER = Path(__file__).with_name("api")
# For each page: its title, the parameters that it describes only once, and its names.
PAGES = {
    "filters": (
        "Filters",
        _docstrings.FILTER,
        "LETKF EAKF ETKF EnKF IterativeEAKF RankHistogramFilter LETKF.analyze LETKF.analyze_batch "
        "Observations Observations.observe Observations.distances Grid AdaptiveInflation "
        "gaspari_cohn SpectrumSmoothing smooth_spectrum mean_power_spectrum",
    ),
    "runs": (
        "Runs",
        _docstrings.RUN,
        "assimilate twin_experiment Result ModelNoise DivergenceError LostTrackWarning "
        "SuspectInputWarning set_threads get_threads",
    ),
    "stored-runs": ("Stored runs", _docstrings.RESUMING, "resume resume_files open_run plot_run"),
    "files": (
        "Datasets, files and verification",
        _docstrings.FILES,
        "Layout perturb inspect analyze_files assimilate_files observe verify learnt_stations "
        "read_table read_observations plot_analysis Adapter",
    ),
    "models": (
        "Models",
        "",
        "ExternalModel Lorenz96 Lorenz96.advance KuramotoSivashinsky RK4Model ParallelModel",
    ),
    "fitting": ("Calibration and tuning", "", "calibrate Calibration tune Tuning"),
}


def found(name):
    return functools.reduce(getattr, name.split("."), fastda)


def markdown(lines):
    text = " ".join(lines).replace("``", "`")
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](../\1)", text)


def item(entry):
    names = ", ".join(f"`{name}`" for name in entry.name.split(", ")).replace("``", "")
    kind = re.sub(r"(, |^)optional$", "", entry.type)
    head = f"{names} ({kind})" if names and kind else names or kind
    return f"{head}: {markdown(entry.desc)}"


def members(public, listed):
    """The properties and methods of a class that have no section of their own."""
    if not inspect.isclass(public) or issubclass(public, Exception | fastda.Layout):
        return []
    lines = []
    for name in vars(public):
        member = getattr(public, name, None)
        is_property = isinstance(member, property | functools.cached_property)
        if name[0] != "_" and name not in listed and (is_property or inspect.isfunction(member)):
            summary = markdown(NumpyDocString(inspect.getdoc(member))["Summary"])
            lines.append(f"- `.{name}{'' if is_property else '()'}`: {summary}")
    return lines


def section(name, shared, listed):
    public = found(name)
    doc = NumpyDocString(inspect.getdoc(public))
    own = [entry for entry in doc["Parameters"] if entry not in shared]
    others = [entry.name for entry in doc["Parameters"] if entry in shared]
    lines = [f"- {item(entry)}" for entry in own + doc["Attributes"]] + members(public, listed)
    lacking = [entry.name for entry in shared if entry.name not in others]
    if others:
        link, fewer = "[shared parameters](#shared-parameters)", min(others, lacking, key=len)
        names = ", ".join(f"`{own}`" for own in ", ".join(fewer).split(", "))
        rest = f": {names}" if fewer is others else f", except {names}" if lacking else ""
        lines.append(f"- The {link}{rest}.")
    example = "\n".join(doc["Examples"])
    parts = (
        f"## {name.rpartition('.')[2]}",
        markdown(doc["Summary"] + [line for line in doc["Extended Summary"] if line]),
        "\n".join(lines),
        *(f"{kind} {item(entry)}" for kind in ("Returns", "Raises") for entry in doc[kind]),
        markdown(doc["References"]),
        example and f"```pycon\n{example}\n```",
    )
    return "\n\n".join(filter(None, parts))


def page(title, text, names):
    shared = NumpyDocString(f"Shared.\n\nParameters\n----------{text}")["Parameters"]
    listed = {name.rpartition(".")[2] for name in names.split()}
    parts = [f"<!-- Made by docs/make_reference.py. Edit the docstrings. -->\n# {title}"]
    parts += [section(name, shared, listed) for name in names.split()]
    if shared:
        parts += ["## Shared parameters", "\n".join(f"- {item(entry)}" for entry in shared)]
    return "\n\n".join(parts) + "\n"


def pages():
    return {FOLDER / f"{stem}.md": page(*parts) for stem, parts in PAGES.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, "utf-8")
