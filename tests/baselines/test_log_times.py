"""Each spelling of a time gives the right number of hours, or is refused or warned of."""

import datetime as dt

import pandas as pd
import pytest

from cbp_baselines.plant.logs.lives import LogFormat, read_log
from cbp_gym import InputError


def read(times, **log_format):
    table = pd.DataFrame({"unit": "a", "time": pd.Series(times, dtype=object), "rate": 1, "wear": range(len(times))})
    return read_log(table, LogFormat(new_at=0, **log_format), failure_at=100)


def hours(times, **log_format):
    log = read(times, **log_format)
    assert log.left_out == {}
    return log.rows.sort_values("line")["time"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ("2024-9-13", 24),
        ("13.09.2024 6:30", 30.5),
        ("13Sep2024", 24),
        ("13 Sept 2024 at 2 p.m.", 38),
        ("Friday, September 13th, 2024, 12:30 AM", 24.5),
        ("Sep. 13 24 12:30:00pm", 36.5),
        ("2024年9月13日 06:00", 30),
        ("2024-09-12 00:00:04,5", 4.5 / 3600),
        ("2024-09-12 24:00", 24),
        ("2024091224", 24),
        ("202409130130", 25.5),
        ("20240913T013036", 25.51),
        (20240913, 24),
        (dt.date(2024, 9, 13), 24),
        (dt.datetime(2024, 9, 13, 6), 30),
    ],
)
def test_a_timestamp_counts_the_hours_since_the_earliest(later, expected):
    assert hours(["2024-09-12", later]) == pytest.approx([0, expected])


@pytest.mark.parametrize(
    ("zone", "ahead"),
    [(" GMT+1", 1), (" UTC-3:30", -3.5), ("+02:00", 2), (" -0500", -5), ("+05", 5), (" GMT", 0), (" PM +01:00", -11)],
)
def test_a_zone_ahead_of_utc_makes_the_time_earlier(zone, ahead):
    times = ["2024-01-01 06:00Z", f"2024-01-02 06:00{zone}"]
    assert hours(times) == [0, 24 - ahead]


def test_utc_after_another_zone_is_still_utc():
    assert hours(["2024-01-01 06:00+01:00", "2024-01-02 06:00 UTC"]) == [0, 25]


def test_times_with_and_without_a_zone_are_refused():
    with pytest.raises(InputError, match="time zone"):
        read(["2024-01-02 06:00+01:00", "2024-01-03 06:00"])


def test_years_of_two_digits_run_across_the_century():
    assert hours(["12/31/99", "01/01/00"]) == [0, 24]


def test_one_date_settles_the_order_of_all():
    assert hours(["01/02/2024", "02/02/2024", "13/02/2024"], time_unit="days") == [0, 1, 12]
    assert hours(["01/02/2024", "02/02/2024", "02/13/2024"], time_unit="days") == [0, 31, 42]


def test_day_and_month_are_never_swapped_against_the_given_order():
    with pytest.raises(InputError, match="'02/13/2024' on line 2 is not day-first"):
        read(["01/02/2024", "02/13/2024"], dates="day-first")


def test_a_year_of_two_digits_may_come_first_or_last():
    times = ["24-Jan-11", "24-Jan-12"]
    with pytest.raises(InputError, match=r"ambiguous.*--dates year-first"):
        read(times)
    assert hours(times, dates="year-first", time_unit="days") == [0, 1]
    assert hours(times, dates="day-first", time_unit="days") == [0, 365]


@pytest.mark.parametrize(
    "cell", ["today", "2024-02-30", "2024-01-05 25:00", "2024-01-05 6:00 CET", "Jan 10:05 ET", "5 Mars 2024", "2024-01"]
)
def test_a_timestamp_that_is_not_understood_is_named_and_left_out(cell):
    log = read(["2024-01-02", "2024-01-03", cell])
    assert log.rows["time"].tolist() == [0, 24]
    assert f"{cell!r} on line 3" in log.warnings[0]


def test_numbers_with_three_groups_of_digits_are_no_dates():
    assert hours(["1.2e+10", "1.5e+10"]) == [1.2e10, 1.5e10]
    assert hours(["1,010.10", "1,011.12"]) == [1010.1, 1011.12]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("950:30", 950.5),
        ("1,250:30:00", 1250.5),
        ("1.250:30", 1250.5),
        ("0:00:04,5", 4.5 / 3600),
        ("2 days, 1:30:00", 49.5),
        ("2 days", 48),
        ("0", 0),
        (dt.time(12, 30), 12.5),
        (dt.timedelta(hours=-2), -2),
    ],
)
def test_a_duration_counts_hours_from_zero(cell, expected):
    assert hours([cell, "2000:00", "3000:00"]) == pytest.approx([expected, 2000, 3000])


@pytest.mark.parametrize("cell", ["5", "5 m", "1.02:03:04", "12:75", "99999 days 999999:00:00"])
def test_a_duration_that_is_not_understood_is_named_and_left_out(cell):
    log = read(["30:00", "60:00", cell])
    assert log.rows["time"].tolist() == [30, 60]
    assert f"{cell!r} on line 3" in log.warnings[0]
