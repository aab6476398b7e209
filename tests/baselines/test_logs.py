import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cbp_baselines.plant.logs import columns
from cbp_baselines.plant.logs.lives import LogFormat, read_log
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym import InputError

UNITS = 4
READINGS = 25  # Of each unit.
SPACING = 62.5  # Hours between readings.
FAILURE_AT = 9.0  # Above every reading.
CLEAN = simulate_log(units=UNITS, readings=READINGS, spacing=SPACING).round(3).replace("pump-01", "Pümpe €1")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def read(log, **log_format):
    """Read a DataFrame, a path, or the text or bytes of a CSV file."""
    if isinstance(log, str):
        log = log.encode()
    if isinstance(log, bytes):
        Path("log.csv").write_bytes(log)
        log = Path("log.csv")
    return read_log(log, LogFormat(**log_format), FAILURE_AT)


def assert_reads_as_clean(log):
    compared = ["unit", "life", "time", "rate", "wear"]
    pd.testing.assert_frame_equal(read(log).rows[compared], read(CLEAN).rows[compared], check_categorical=False)


def dated(date_format=None, spacing=SPACING):
    """The clean log with timestamps `spacing` hours apart, as text where there is a format."""
    hours = CLEAN["time"] * spacing / SPACING
    moments = pd.Timestamp("2024-01-02 06:00") + pd.to_timedelta(hours, unit="h")
    return CLEAN.assign(time=moments.dt.strftime(date_format) if date_format else moments)


def with_cell(column, row, value):
    """The clean log with one cell changed. Row 0 is line 1 of a DataFrame."""
    table = CLEAN.copy()
    table.loc[row, column] = value
    return table


ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252")
DATE_FORMATS = (
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.000Z",
    "%Y-%m-%dT%H:%M+02:00",
    "%Y/%m/%d %H:%M",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%m/%d/%y %H:%M",
    "%d %b %Y %H:%M",
    "%a, %B %d, %Y %H:%M",
    "%Y%m%d%H%M",
)
FORMS = {
    "plain": TEXT,
    "semicolons and decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": CLEAN.assign(time=CLEAN["time"].map("{:,}".format)).to_csv(index=False),
    "negatives in brackets": re.sub(r",-(.*)\n", r",(\1)\n", TEXT),
    "trailing minus": re.sub(r",-(.*)\n", r",\1-\n", TEXT),
    "full-width digits": TEXT.replace(".1", ".１"),
    "tabs": TEXT.replace(",", "\t"),
    "spaces": TEXT.replace(",", " , "),
    "carriage returns": TEXT.replace("\n", "\r"),
    "title": 'Wear over time, by unit\n"Exported; today"\n\n' + TEXT,
    "separator line": "sep=;\n" + TEXT.replace(",", ";"),
    "empty rows": TEXT.replace("\n", "\n,,,\n\n"),
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "column names": TEXT.replace("unit,time,rate,wear", " Unit,TIME ,Ra te,Wear"),
    "index column": CLEAN.to_csv(),
    "shuffled": CLEAN.sample(frac=1, random_state=0).to_csv(index=False),
    "newest first": CLEAN[::-1].to_csv(index=False),
    "exported twice": TEXT + TEXT,
    "DOS's end-of-file mark": (TEXT + "\x1a").encode("cp1252"),
    "padding": TEXT + "\0" * 100,
    "footer": TEXT + "End of export\n",
    **{encoding: TEXT.replace("\n", "\r\n").encode(encoding) for encoding in ENCODINGS},
    **{date_format: dated(date_format).to_csv(index=False) for date_format in DATE_FORMATS},
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(form):
    assert_reads_as_clean(FORMS[form])


@pytest.mark.parametrize("table", [CLEAN, dated()])
def test_workbooks_and_data_frames_read_as_the_clean_file(table):
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"notes": ["wear and time"]}).to_excel(book, sheet_name="About")
        table.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    assert_reads_as_clean(Path("log.xlsx"))
    assert_reads_as_clean(table)


def test_compact_hours_are_dates():
    text = dated("%Y%m%d%H", spacing=7).to_csv(index=False)
    assert read(text).rows["time"].max() == (READINGS - 1) * 7


def test_a_change_of_the_clocks_is_no_change_of_time():
    table = dated()
    across_the_start_of_summer_time = table["time"] + pd.Timedelta(days=60)
    local = across_the_start_of_summer_time.dt.tz_localize("UTC").dt.tz_convert("Europe/Amsterdam")
    assert_reads_as_clean(table.assign(time=local).to_csv(index=False))


def test_ambiguous_dates_name_the_flag_that_settles_them():
    text = dated("%d/%m/%Y %H:%M", spacing=6).to_csv(index=False)
    with pytest.raises(InputError, match=r"'02/01/2024' on line 2.*--dates day-first or --dates month-first"):
        read(text)
    assert read(text, dates="day-first", time_unit="days").rows["time"].max() == 6


def test_a_spreadsheets_serial_dates_get_a_warning():
    first_of_march_2024 = 45_352
    log = read(CLEAN.assign(time=first_of_march_2024 + CLEAN["time"] / 24))
    assert "count days" in log.warnings[0]


def test_an_ambiguous_decimal_mark_names_its_flag():
    text = "unit;time;rate;wear\na;1;1;1,250\na;2;1;2,500\n"
    with pytest.raises(InputError, match=r"'1,250' on line 2 could be 1250 or 1.25.*--decimal"):
        read(text)
    assert read(text, decimal="comma").rows["wear"].tolist() == [1.25, 2.5]


# Each file's content, and what its error must say.
BROKEN = {
    "missing column": (TEXT.replace("wear", "VB"), "Choose from: unit, time, rate, VB.*--wear"),
    "column named twice": (TEXT.replace("unit,", "wear,unit,"), "2 columns named 'wear'"),
    "unquoted decimal commas": (re.sub(r"\.(?=\d+\n)", ",", TEXT), "Line 2 has 5 cells"),
    "unclosed quote": (TEXT.replace("pump-02", '"pump-02', 1), "quote on line 27"),
    "units in cells": (TEXT.replace("\n", " mm\n").replace("wear mm", "wear"), "wear cells cannot be read.*line 2"),
    "two date orders": (dated("%d/%m/%Y").to_csv(index=False) + "a,01/31/2024,1,1\n", "'01/31/2024' on line 102"),
    "header only": ("unit,time,rate,wear\n", "no readings"),
    "no content": ("", "empty"),
    "another encoding, which passes for UTF-16": (
        "unit,time,wear\nポンプ、10,0,0\n".encode("shift-jis"),
        "log.csv.*UTF-8",
    ),
    "torn workbook": (b"PK\x03\x04 torn", "workbook"),
}


@pytest.mark.parametrize(("content", "message"), BROKEN.values(), ids=BROKEN)
def test_a_broken_file_is_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_log_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(columns, "MAX_ROWS", 50)
    with pytest.raises(InputError, match="over 50 rows"):
        read(TEXT)


def test_what_is_left_out_is_counted():
    lines = [
        "unit,time,rate,wear",
        "a,0,,0",
        "a,1,1,",  # No wear.
        "a,2,1,.2",
        "a,2,1,.2",  # Repeated.
        "a,4,-1,.3",  # No valid rate.
        "a,3,1,.19",  # Out of order, and falling.
        "a,,1,.4",  # No time.
        ",5,1,.5",  # No unit.
        "b,0,1,n/a",  # No wear.
        "b,1,1,0",  # This unit's single reading.
    ]
    log = read("\n".join(lines) + "\n")
    assert log.left_out == {
        "rows with no unit": 1,
        "rows with no time": 1,
        "repeated rows": 1,
        "empty wear cells (their running time still counts)": 2,
        "periods with no valid rate": 1,
        "units with a single reading": 1,
    }
    assert log.kept == {"falling readings, kept as noise": 1, "rows out of order, sorted by time": 1}


@pytest.mark.parametrize("times", [SPACING * np.arange(len(CLEAN)), CLEAN["time"]], ids=["runs on", "restarts"])
def test_a_replacement_starts_a_new_unit_whatever_the_clock_does(times):
    log = read(CLEAN.assign(unit="one", time=times))
    assert log.rows["life"].tolist() == np.repeat(range(UNITS), READINGS).tolist()
    assert log.rows["wear"].tolist() == CLEAN["wear"].tolist()


def with_a_short_first_life():
    """Only the first unit's last two readings are left, at the times 0 and 1."""
    table = CLEAN[READINGS - 2 :].copy()
    table.loc[table.index[:2], "time"] = [0, 1]
    return table


@pytest.mark.parametrize(
    "table",
    [CLEAN[: 3 * READINGS + 2], with_a_short_first_life(), CLEAN[::-1]],
    ids=["short last life", "short first life", "newest first"],
)
def test_a_restarting_clock_is_followed_through_short_lives_and_newest_first(table):
    log = read(table.assign(unit="one"))
    assert log.rows["wear"].tolist() == table.sort_index()["wear"].tolist()
    assert log.rows["life"].nunique() == UNITS


@pytest.mark.parametrize("wrong", [0, 5.0], ids=["dip", "spike"])
def test_a_lone_wrong_reading_is_named_and_is_no_replacement(wrong):
    log = read(with_cell("wear", row=45, value=wrong))
    assert log.rows["life"].nunique() == UNITS
    assert log.rows["wear"].isna().sum() == 1
    assert "line 46" in log.warnings[0]


def test_unit_names_that_differ_in_case_are_one_unit():
    one_row_of_each_unit = CLEAN.index % READINGS == 7
    names = CLEAN["unit"].mask(one_row_of_each_unit, CLEAN["unit"].str.upper())
    assert_reads_as_clean(CLEAN.assign(unit=names))


def test_a_wild_rate_gets_a_warning():
    log = read(with_cell("rate", row=7, value=80))
    assert "line 8" in log.warnings[0]


def test_an_offset_that_new_at_denies_gets_a_warning_and_hides_no_replacement():
    log = read(CLEAN.assign(unit="one", time=range(len(CLEAN)), wear=CLEAN["wear"] + 5), new_at=0)
    assert log.rows["life"].nunique() == UNITS
    assert "offset" in log.warnings[0]


def test_heavy_noise_is_no_replacement():
    log = read(simulate_log(units=300, base_rate=0.01, reading_noise=0.02))
    assert log.rows["life"].nunique() == 300
