"""The result of `inspect`, as a screen of text or as tables in a notebook."""

import html
from collections.abc import Iterator
from typing import Protocol

from .._analysis.report import Report

_FIGURES = {
    "forecast_bias": "bias",
    "forecast_misfit": "misfit",
    "forecast_spread": "spread",
    "innovation_ratio": "innovation ratio",
}
_MOST_NAMES = 8  # in a list of what does not matter


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _extent(own: Report) -> str:
    ends = [f"{end:.6g}" if isinstance(end, float) else end for end in map(own.get, ("from", "to"))]
    if not ends[0] or own["count"] == 1:
        return ends[0] or ""
    return f"{own['count']} from {ends[0]} to {ends[1]}"


class _Printer(Protocol):
    def text(self, text: str) -> None: ...


class Inspection(Report):
    """A dict of plain values, which prints as one screen. docs/inspect.md has its keys."""

    def _state(self) -> Iterator[list[str]]:
        for name, own in self["state"].items():
            shape = " x ".join(f"{d} {size}" for d, size in own["dimensions"].items())
            gaps = [f"{100 * own['land']:.3g}% land"] * (own["land"] > 0)
            gaps += [f"{own['partly_missing']} missing in some members"] * (
                own["partly_missing"] > 0
            )
            gaps += [f"masked by {own['mask']}"] * bool(own["mask"]) + [
                "turned to east and north"
            ] * own["turned"]
            shape = shape or ("a scalar" if own.get("scalar") else "a global parameter")
            yield [name, own["unit"] or "no unit", shape, ", ".join(gaps)]

    def _passing(self) -> Iterator[list[str]]:
        each = self["passing_through"]
        for why in dict.fromkeys(each.values()):
            yield [_some([name for name in each if each[name] == why]), why]

    def _coordinates(self) -> Iterator[list[str]]:
        for name, own in self["coordinates"].items():
            wraps = "wraps" if own.get("wraps") else "does not wrap"
            edge = f"{wraps}: {own['wraps_because']}" if "wraps" in own else ""
            yield [
                name,
                f"{own['role']}, {own['why']}",
                own["unit"] or "no unit",
                _extent(own),
                edge,
            ]

    def _columns(self) -> Iterator[list[str]]:
        idle = [name for name, own in self["columns"].items() if own["role"] == "comes along"]
        for name, own in self["columns"].items():
            more = [f"against {own['against']}"] if "against" in own else []
            more += [f"converted for {said}" for said in own.get("converted", ())]
            more += [_extent(self["times"])] * (own["role"] == "time")
            if name not in idle:
                yield [name, own["role"], own["unit"], "; ".join(more)]
        yield from [["others", "copied to the feedback", "", _some(idle)]] * bool(idle)

    def _observations(self) -> Iterator[list[str]]:
        for kind, own in self["observations"].items():
            counts = (f"{own[why]} {why}" for why in self["status"] if why in own)
            figures = (f"{label} {own[key]:.3g}" for key, label in _FIGURES.items() if key in own)
            yield [kind, ", ".join(counts), ", ".join(figures)]

    def _compared(self) -> Iterator[list[str]]:
        def side(own: Report) -> str:
            told = [own["quantity"] or "quantity not stated", own["unit"] and f"in {own['unit']}"]
            return ", ".join(filter(None, [*told, own["datum"] and f"from the {own['datum']}"]))

        for own in self.get("compared", ()):
            yield [own["variable"], "observed", side(own["observations"])]
            yield ["", "state", side(own["state"])]
            yield ["", "converted", "; ".join(own["conversion"]) or "nothing"]

    def _sections(self) -> Iterator[tuple[str, list[list[str]]]]:
        members = self["members"]
        dropped = f", without {members['dropped']}" * bool(members["dropped"])
        dropped += f"; and {members['static']} static" if "static" in members else ""
        sections = {
            "members": [[f"{members['count']} along {members['dimension']}{dropped}"]],
            "state": list(self._state()),
            "not analysed": list(self._passing()),
            "coordinates": list(self._coordinates()),
            "columns": list(self._columns()) if "columns" in self else [],
            "compared": list(self._compared()),
            "bad quality flags": [
                [name, f"{n} observations"] for name, n in self.get("flags", {}).items()
            ],
            "observations": list(self._observations()) if "columns" in self else [],
            "warnings": [[text] for text in self["warnings"]],
            "errors": [[text] for text in self["errors"]],
        }
        return ((title, rows) for title, rows in sections.items() if rows)

    def __repr__(self) -> str:
        lines = []
        for title, rows in self._sections():
            widths = [max(map(len, column)) for column in zip(*rows)]
            each = (
                "  ".join(c.ljust(n) for c, n in zip(row, widths) if n).rstrip() for row in rows
            )
            lines += [title, *(f"  {line}" for line in each)]
        return "\n".join(lines)

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        def cells(row: list[str]) -> str:
            return "".join(f"<td style='text-align: left'>{html.escape(cell)}</td>" for cell in row)

        return "".join(
            f"<b>{title}</b><table>{''.join(f'<tr>{cells(row)}</tr>' for row in rows)}</table>"
            for title, rows in self._sections()
        )
