"""Dates and durations, from text and files to steps, and out again."""

import datetime
from pathlib import Path

import cftime
import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._time import durations
from helpers import close, same

pytestmark = pytest.mark.usefixtures("cli")  # for its scratch folder
WANTED = [datetime.datetime(2024, 2, 13, 6), datetime.datetime(2024, 3, 1, 18, 30)]
FIRST = np.random.default_rng(0).standard_normal((5, 8))


def read(headings, *rows, **options):
    lines = [f"{headings};index;value", *(f"{row};1;2" for row in rows)]
    Path("o.csv").write_text("\n".join(lines))
    return fastda.read_observations("o.csv", 8, std=1, **options)


def still(ensemble, steps):
    return ensemble


@pytest.mark.parametrize(
    "table",
    [
        ("time", "2024-02-13T06:00:00", "2024-03-01T18:30:00.000"),
        ("Timestamp", "2024-03-01 18:30Z", "2024-02-13 08:00+02:00"),
        ("time", "13/02/2024 06:00", "01/03/2024 18:30"),
        ("time", "2/13/2024 6:00 AM", "3/1/2024 6:30 PM"),
        ("when", "13-Feb-2024 06:00", "March 1, 2024 18:30 UTC"),
        ("date", "202402130600", "202403011830"),
        ("date;time", "13.02.2024;06:00:00", "01.03.2024;18:30:00"),
        ("date;hour;minute", "2024-02-13;6;0", "2024-03-01;18;30"),
        ("year;month;day;hour", "2024;2;13;6", "2024;3;1;18,5"),
        ("time (Europe/Paris)", "2024-02-13 07:00", "2024-03-01 19:30"),
        ("time (hours since 2024-02-13)", "6", "426,5"),
        ("JULD [days since 2024-02-13 06:00]", "0", "17,520833333333333"),
    ],
)
def test_dates_as_people_write_them(table):
    assert [one.time for one in read(*table)] == WANTED


def test_day_and_month_are_never_guessed():
    table = "time", "01/02/2024", "03/02/2024"
    with pytest.raises(ValueError, match=r"line 2: the time '01/02/2024' can be read .* dayfirst"):
        read(*table)
    assert [one.time.month for one in read(*table, dayfirst=True)] == [2, 2]
    assert [one.time.month for one in read(*table, dayfirst=False)] == [1, 3]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (("time", "2023-02-28", "2023-02-29"), "line 3: .* no 2023-02-29 in the standard"),
        (("time", "13/02/2024", "02/14/2024"), "line 3: .* no 2024-14-02"),
        (("time", "2024-01-01", "soon"), "line 3: the time 'soon' is not a date"),
        (("time", "2024-01-01", ""), "line 3: time is empty"),
        (("time", "2024-01-01 25:00"), "not a time of day"),
        (("time", "2024-01-01 06:00 EST"), "not a time of day"),
        (("time", "01/02/24", "02/02/24"), "not a plain number"),
        (("time (Europe/Paris)", "2024-10-27 02:30"), "skips or repeats"),
        (("time (months since 2024-01-01)", "1"), "no fixed length"),
        (("time", "6h", "7 parsecs"), "line 3: .* not a duration"),
        (("date;launch_day", "2024-01-01;1", "2024-01-01;2"), "'launch_day' gives"),
    ],
)
def test_times_that_cannot_be_read(table, message):
    with pytest.raises(ValueError, match=message):
        read(*table)


def test_durations_agree_with_pandas(rng):
    for seconds in rng.integers(-(10**6), 10**6, 50):
        own = pandas.Timedelta(seconds=int(seconds))
        assert durations.from_text(str(own)) == seconds
        assert durations.from_text(abs(own).isoformat()) == abs(seconds)
    assert [
        durations.from_text(text)
        for text in ("1h30min", "1.5 hours", "1:30", "90m", "1 month", "5")
    ] == [5400] * 3 + [None] * 3


@pytest.mark.parametrize(("calendar", "days"), [("standard", 3), ("noleap", 2), ("360_day", 4)])
def test_a_calendar_decides_the_steps_and_the_dates(calendar, days):
    dates = [cftime.datetime(2024, *own, calendar=calendar) for own in ((2, 28), (3, 1))]
    units = {"units": "hours since 1-1-1", "calendar": calendar}
    times = "obs", cftime.date2num(dates, **units), units
    xarray.Dataset({"value": ("obs", [1.0, 2]), "index": ("obs", [1, 1]), "JULD": times}).to_netcdf(
        "o.nc"
    )
    from_text = read("time", "2024-02-28", "2024-03-01")
    for observations, options in (
        (fastda.read_observations("o.nc", 8, std=1), {}),
        (from_text, {"calendar": calendar}),
    ):
        result = fastda.assimilate(
            still,
            fastda.ETKF(),
            FIRST,
            observations,
            start="2024-02-27",
            dt="6h",
            out="run",
            overwrite=True,
            **options,
        )
        assert result.model_steps == 4 * days
        assert [str(date)[:10] for date in result.date] == ["2024-02-28", "2024-03-01"]
        run = fastda.open_run("run")
        assert (run.date.dt.month.values.tolist(), run.saved_date.dt.day.values.tolist()) == (
            [2, 3],
            [28, 1],
        )
        with xarray.open_dataset(min(Path("run/segments").iterdir())) as segment:
            assert segment.date.dt.day[0] == 28


def test_a_model_is_told_the_date_unless_it_has_a_time_of_its_own():
    told, start = [], pandas.Timestamp("2024-01-01 01:00", tz="Europe/Paris")
    times = np.datetime64("2024-01-01T00:30"), "1h", "2024-01-01T03:00+01:00"
    observations = [fastda.Observations([0.0], indices=[0], std=1, time=time) for time in times]

    class Model:
        def advance(self, ensemble, steps, time):
            told.append((steps, time))
            return ensemble

    fastda.assimilate(Model(), fastda.EAKF(), FIRST, observations, start=start, dt="10min")
    assert [(steps, f"{time:%H:%M}") for steps, time in told] == [
        (3, "00:00"),
        (3, "00:30"),
        (6, "01:00"),
    ]
    Model.dt = 0.5
    fastda.assimilate(Model(), fastda.EAKF(), FIRST, observations, start=start, dt="10min")
    assert told[3:] == [(3, 0), (3, 1.5), (6, 3)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give start, the first ensemble's date, and dt"),
        ({"start": "2024-01-01"}, "need dt"),
        (
            {"start": "2024-01-01", "dt": "7h"},
            "not a whole number of steps of 7:00:00; see analyze_every",
        ),
        ({"start": "2024-06-01", "dt": "1h"}, "before the start"),
        (
            {"start": "2024-06-01", "dt": "1h", "analyze_every": 2},
            "all the observations are before",
        ),
        ({"start": "2024-01-01", "dt": "1h", "calendar": "noleap"}, "no 2024-02-29 in the noleap"),
        ({"start": "2024-01-01", "dt": "1h", "analyze_every": "90min"}, "whole number of steps"),
        ({"start": "2024-01-01", "dt": "1 month"}, "positive duration"),
        ({"start": "01/02/2024", "dt": "1h"}, "day or the month first"),
    ],
)
def test_what_does_not_tie(options, message):
    with pytest.raises(ValueError, match=message):
        fastda.assimilate(still, fastda.ETKF(), FIRST, read("time", "2024-02-29"), **options)


def test_the_command_line(cli):
    np.save("e.npy", 8 + FIRST)
    rows = (
        "31/12/2023 20:00",
        "01/01/2024 07:10",
        "01/01/2024 18:50",
        "02/01/2024 12:00",
        "09/01/2024 01:00",
    )
    read("time", *rows)
    line = "assimilate --ensemble e.npy --observations o.csv --obs-std 9 --model lorenz96"
    line += " --dt 0.05 --json --time-unit 5d --analyze-every 1d --lag 1 --start"
    assert "no time zone" in cli(f"{line} 2024-01-01T01:00+01:00", 2)
    line += " 2024-01-01T01:00 --timezone Europe/Paris"
    whole, part = cli(f"{line} --cycles 3"), cli(f"{line} --cycles 2 --out run")
    assert [part[name] for name in ("date", "before_start", "after_end", "model_steps")] == [
        "2024-01-03T00:00:00",
        1,
        1,
        24,
    ]
    assert cli("resume run --cycles 3 --json")["smoothed_spread"] == whole["smoothed_spread"]
    same(fastda.open_run("run").used.values, np.array([2, 1, 0]))
    assert len(cli("plot run --json")["files"]) == 3


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_dataset_starts_at_its_own_date_and_carries_it_on(cli, calendar):
    dates = xarray.date_range("2024-02-29", periods=1, calendar=calendar)
    first = xarray.Dataset({"t": (("member", "time", "x"), FIRST[:, None])}, {"time": dates})
    table = pandas.DataFrame(
        {"x": 1, "value": [1.0, 2], "std": 1, "date": ["2024-03-01 06:00", "2024-03-02"]}
    )
    seen = []

    def model(dataset, steps, time):
        seen.append((dataset.time.dt.day.item(), time.day))
        return dataset

    result = fastda.assimilate(model, fastda.ETKF(), first, table, dt="6h", save="mean")
    assert seen == [(29, 29), (1, 1)]
    assert result.ensemble.time.dt.day.item() == result.saved["mean"].saved_date.dt.day[-1] == 2
    with pytest.raises(ValueError, match="the ensemble's own time is"):
        fastda.assimilate(model, fastda.ETKF(), first, table, dt="6h", start="2024-03-01")
    with pytest.raises(ValueError, match="time has no unit"):
        fastda.assimilate(
            model, fastda.ETKF(), first, table.drop(columns="date").assign(time=[6, 12]), dt="6h"
        )
    first.to_netcdf("e.nc")
    table.assign(variable="t").to_csv("o.csv", index=False)
    Path("resting.py").write_text("def step(state, steps):\n    return state\n")
    cli(
        "assimilate --ensemble e.nc --observations o.csv --model resting:step --method etkf --dt "
        "6h --analysis a.nc --cycles 1 --out run"
    )
    cli("resume run --cycles 2")
    written = xarray.load_dataset("a.nc")
    assert written.time.dt.day.item() == 2
    close(written.t, result.ensemble.t)
