"""The compiled parser must give what the row-by-row reader does, or hand over to it."""

import numpy as np
import pytest

import fastda
from fastda._formats.tables import csv_rows, csv_table
from fastda._formats.tables.columns import recognize
from fastda._obs.tables.sorting import ranks, sorted_rows
from helpers import same

ODD_CELLS = [
    *(
        "",
        "NA",
        "nUll",
        "#N/A",
        "inf",
        "-nan",
        "1e999",
        "True",
        "1d2",
        "\N{MINUS SIGN}2",
        "1_0",
        "+3",
    ),
    *(
        "0x1",
        " 4 ",
        '"5"',
        '"a, b;c"',
        '"two\nlines"',
        '5"',
        "1,5",
        "1,234",
        "2.5",
        "#x",
        "1 2",
        "1e",
    ),
]


def messy_table(rng, count):
    delimiter, comma = rng.choice(list(",;\t| ")), rng.random() < 0.3
    headings = rng.permutation(["index", "value", "std", "note"][: rng.integers(3, 5)]).tolist()
    lines, tail = [delimiter.join(headings)], delimiter * (rng.random() < 0.1)
    whole, trouble = rng.random() < 0.2, rng.choice([0, 0.002, 0.01])
    for _ in range(count):
        value = str(rng.integers(9)) if whole else repr(rng.standard_normal())
        value = value.replace(".", ",") if comma and delimiter != "," else value
        cells = {"index": str(rng.integers(9)), "value": value, "std": "1", "note": '"St. A"'}
        row = [rng.choice(ODD_CELLS) if rng.random() < trouble else cells[h] for h in headings]
        if rng.random() < trouble:
            row = [row[:-1], [*row, "7"], [*row, ""]][rng.integers(3)]
        lines.append((delimiter * (2 if delimiter == " " else 1)).join(row) + tail)
        if rng.random() < 0.02:
            lines.append(
                rng.choice(["", "  ", "# a remark", f"#{lines[-1]}", lines[0], delimiter * 3])
            )
    return "\n".join(lines) + rng.choice(["", "\n"])


def outcome(path):
    try:
        columns = csv_table.read_columns(path, recognize, keep_all=False)
    except ValueError as error:
        return str(error)
    places = [columns.where(row) for row in range(len(columns.data["value"]))]
    return {name: repr(values.tolist()) for name, values in columns.data.items()}, places


@pytest.mark.parametrize("seed", range(150))
def test_blocks_give_what_single_rows_do(tmp_path, monkeypatch, seed):
    path = tmp_path / "obs.csv"
    path.write_text(messy_table(np.random.default_rng(seed), 150), "utf-8")
    wanted = outcome(path)
    monkeypatch.setattr(csv_table, "_FIRST_BLOCK", 20)
    monkeypatch.setattr(csv_table, "_BLOCK", 700)
    assert outcome(path) == wanted


@pytest.mark.parametrize(
    "row", ["{},{!r},0.5,a", '{};{!r};0,5;"a;b"', "  {}   {!r} 0.5  a ", "{},{!r},0.5,a,\r"]
)
def test_few_rows_of_a_large_table_are_read_singly(tmp_path, monkeypatch, rng, row):
    values, delimiter = rng.standard_normal(20_000), next(c for c in row if c in ",; ")
    lines = [row.format(i, value) for i, value in enumerate(values.tolist())]
    if delimiter == ";":
        lines = [line.replace(".", ",") for line in lines]
    header = delimiter.join(["index", "value", "std", "note"])
    lines[15_000:15_000] = "", "# the second part", header
    (tmp_path / "obs.csv").write_bytes("\n".join([header, *lines[::-1], ""]).encode())
    singly, read = [], csv_rows.Numbers.read
    monkeypatch.setattr(csv_rows.Numbers, "read", lambda *cell: singly.append(1) or read(*cell))
    [observations] = fastda.read_observations(tmp_path / "obs.csv", len(values))
    same(observations.values, values)
    assert len(singly) < 3 * 1000


@pytest.mark.parametrize("seed", range(40))
def test_the_sort_is_lexsort(seed):
    rng = np.random.default_rng(seed)
    kinds = [
        lambda: rng.integers(3, size=300),
        lambda: rng.integers(-(2**40), 2**40, 300).astype(float),
        lambda: rng.standard_normal(300).round(1),
        lambda: rng.choice([-1e308, 0, 1e-300, 1e308], 300),
        lambda: 1 + 2e-16 * rng.integers(9, size=300),
        lambda: np.ones(300),
    ]
    columns = [kinds[kind]() for kind in rng.integers(len(kinds), size=4)]
    same(sorted_rows(columns), np.lexsort(columns[::-1]))
    times = abs(columns[0]).astype(float)
    same(np.argsort(ranks(times, np.unique(times)), stable=True), np.argsort(times, stable=True))


@pytest.mark.parametrize("words", [["True", "False"], ["TRUE", "false"], ["007", "1e3"]])
def test_what_comes_along_is_the_same_in_a_long_table_as_in_a_short_one(tmp_path, words):
    def read(count):
        lines = "".join(f"2,3,12.5,1,{word}\n" for word in words)
        (tmp_path / "o.csv").write_text("lat,lon,value,std,checked\n" + count * lines)
        return fastda.read_table(tmp_path / "o.csv").checked.tolist()

    assert read(3000) == 3000 * read(1)
