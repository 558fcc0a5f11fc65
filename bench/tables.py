"""Markdown tables for the benchmark commands."""


def _cell(value):
    if value == float("inf"):
        return "blew up"
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return str(value)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def print_table(header, rows):
    print(table(header, rows), flush=True)
