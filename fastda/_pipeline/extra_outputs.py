"""What a single analysis writes besides the members. All of it gets its name with those."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path

from .._analysis.report import Report
from .._ensemble.asking import with_asked
from .._ensemble.spec import StateSpec
from .._formats import increments
from .._formats.restart import Form
from .._formats.staging import Staging
from .._formats.tables.feedback_csv import write_feedback
from .._plots.maps import plot_analysis
from .._system import atomic
from . import file_state
from .file_state import FileState
from .options import Files


class ExtraOutputs:
    """`outputs` are the paths by flag, and `staging` is that of the analysis."""

    def __init__(
        self, state: FileState, staging: Staging, outputs: Mapping[str, Path], files: Files
    ) -> None:
        self._state, self._staging, self._outputs, self._files = state, staging, outputs, files
        self._increments = self._checked_increments() if "increments" in outputs else None
        if "maps" in outputs and staging.is_array:
            raise ValueError("--maps needs netCDF or Zarr, for the ensemble and for the analysis")

    def _checked_increments(self) -> Staging:
        state, out = self._state, self._outputs["increments"]
        try:
            targets = state.files.targets(out)
        except ValueError as error:
            raise ValueError(str(error).replace("--analysis", "--increments")) from None
        assert state.analysis
        if out.resolve().is_relative_to(state.analysis.resolve()):
            raise ValueError("--increments must lie outside --analysis")
        kinds = {path.suffix.lower() == ".npy" for path in (targets[0], self._staging.paths[0])}
        if kinds != {state.files.is_array}:
            raise ValueError(
                "with --increments, the forecast, the analysis and the increments must all be "
                ".npy, or none of them"
            )
        for path in (path for path in targets if path.exists() and not self._files.overwrite):
            raise ValueError(f"{path} exists; pass --overwrite to replace it")
        return Staging(state.files, out)

    def write(
        self, spec: StateSpec, report: Report, level: int | str, later: contextlib.ExitStack
    ) -> None:
        """Once the analysis is staged. What is outside of that gets its name when `later` ends."""

        def staged(path: Path) -> Path:
            own = self._staging.beside(path)
            return later.enter_context(atomic.staging(own)) if own == path else own

        if path := self._outputs.get("maps"):
            self._draw(spec, report, self._staging.beside(path), level)
        if path := self._outputs.get("feedback"):
            write_feedback(staged(path), report["feedback"])
        if path := self._outputs.get("influence"):
            Form().write(report["influence"], staged(path))
        if self._increments:
            later.enter_context(self._increments.open())
            self._write_increments(self._increments.paths, spec)

    def _write_increments(self, paths: list[Path], spec: StateSpec) -> None:
        state, parts = self._state, self._state.numbered.parts
        whole = {part: name for name, own in parts.items() for part in own}
        names = list(dict.fromkeys(whole.get(name, name) for name in spec.names))
        places = {axis.name for own in spec.variables if own.site for axis in own.site.axes}
        places |= {own.vertical.name for own in spec.variables if own.vertical}
        places |= {str(own.attrs.get("bounds")) for own in spec.dataset.variables.values()}
        for forecast, analysis, path in zip(state.files.paths, self._staging.paths, paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            if state.files.is_array:
                increments.write_array(forecast, analysis, path)
            else:
                increments.write(
                    forecast, analysis, names, places - {*names}, self._files.reading.codes, path
                )

    def _draw(self, spec: StateSpec, report: Report, maps: Path, level: int | str) -> None:
        paths, given = self._staging.paths, self._state.given_layout
        layout = dataclasses.replace(spec.layout, variables=spec.names)
        with (
            # The user has heard what there is to say of these files.
            warnings.catch_warnings(action="ignore", category=UserWarning),
            file_state.opened(paths, given, False, (), paths[0], self._files.static) as new,
        ):
            drawn = plot_analysis(
                spec.dataset,
                with_asked(new.numbered.dataset, new.files.spare, spec.names),
                maps,
                feedback=report["feedback"],
                influence=report.get("influence"),
                layout=layout,
                level=level,
            )
        if not drawn:
            raise ValueError("--maps needs a field of one or two dimensions, besides its levels")
