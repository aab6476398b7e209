import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cbp_baselines.plant.logs import columns
from cbp_baselines.plant.logs.lives import LogFormat, read_log
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym import InputError

CLEAN = simulate_log(units=4, readings=25, spacing=62.5).round(3).replace("pump-01", "Pümpe €1")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def read(log, **form):
    if isinstance(log, str | bytes):
        Path("log.csv").write_bytes(log.encode() if isinstance(log, str) else log)
        log = Path("log.csv")
    return read_log(log, LogFormat(**form), 9.0)


def assert_clean(log):
    shown = ["unit", "life", "time", "rate", "wear"]
    pd.testing.assert_frame_equal(log.rows[shown], read(CLEAN).rows[shown], check_categorical=False)


def dated(form, spacing=62.5):
    moments = pd.Timestamp("2024-01-02 06:00") + pd.to_timedelta(CLEAN["time"] * spacing / 62.5, unit="h")
    return CLEAN.assign(time=moments.dt.strftime(form) if form else moments)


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
    **{name: TEXT.replace("\n", "\r\n").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "title": 'Wear over time, by unit\n"Exported; today"\n\n' + TEXT,
    "separator line": "sep=;\n" + TEXT.replace(",", ";"),
    "empty rows": TEXT.replace("\n", "\n,,,\n\n"),
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "column names": TEXT.replace("unit,time,rate,wear", " Unit,TIME ,Ra te,Wear"),
    "index column": CLEAN.to_csv(),
    "shuffled": CLEAN.sample(frac=1, random_state=0).to_csv(index=False),
    "newest first": CLEAN[::-1].to_csv(index=False),
    "exported twice": TEXT + TEXT,
    "footer": TEXT + "End of export\n",
    **{
        form: dated(form).to_csv(index=False)
        for form in (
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
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("table", [CLEAN, dated(None)])
def test_workbooks_and_data_frames_read_as_the_clean_file(table):
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"notes": ["wear and time"]}).to_excel(book, sheet_name="About")
        table.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    assert_clean(read(Path("log.xlsx")))
    assert_clean(read(table))


def test_compact_hours_are_dates():
    assert read(dated("%Y%m%d%H", spacing=7).to_csv(index=False)).rows["time"].max() == 24 * 7


def test_a_change_of_the_clocks_is_no_change_of_time():
    table = dated(None)
    local = (table["time"] + pd.Timedelta(days=60)).dt.tz_localize("UTC").dt.tz_convert("Europe/Amsterdam")
    assert_clean(read(table.assign(time=local).to_csv(index=False)))


def test_ambiguous_dates_name_the_flag_that_settles_them():
    text = dated("%d/%m/%Y %H:%M", spacing=6).to_csv(index=False)
    with pytest.raises(InputError, match=r"'02/01/2024' on line 2.*--dates day-first or --dates month-first"):
        read(text)
    assert read(text, dates="day-first", time_unit="days").rows["time"].max() == 6


def test_a_spreadsheets_serial_dates_get_a_warning():
    assert "count days" in read(CLEAN.assign(time=45352 + CLEAN["time"] / 24)).warnings[0]


def test_an_ambiguous_decimal_mark_names_its_flag():
    text = "unit;time;rate;wear\na;1;1;1,250\na;2;1;2,500\n"
    with pytest.raises(InputError, match=r"'1,250' on line 2 could be 1250 or 1.25.*--decimal"):
        read(text)
    assert read(text, decimal="comma").rows["wear"].tolist() == [1.25, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("wear", "VB"), "Choose from: unit, time, rate, VB.*--wear"),
        (TEXT.replace("unit,", "wear,unit,"), "2 columns named 'wear'"),
        (re.sub(r"\.(?=\d+\n)", ",", TEXT), "Line 2 has 5 cells"),
        (TEXT.replace("pump-02", '"pump-02', 1), "quote on line 27"),
        (TEXT.replace("\n", " mm\n").replace("wear mm", "wear"), "wear cells cannot be read.*line 2"),
        (dated("%d/%m/%Y").to_csv(index=False) + "a,01/31/2024,1,1\n", "'01/31/2024' on line 102"),
        ("unit,time,rate,wear\n", "no readings"),
        ("", "empty"),
        (b"PK\x03\x04 torn", "workbook"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_log_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(columns, "MAX_ROWS", 50)
    with pytest.raises(InputError, match="over 50 rows"):
        read(TEXT)


def test_what_is_left_out_is_counted():
    log = read(
        "unit,time,rate,wear\na,0,,0\na,1,1,\na,2,1,.2\na,2,1,.2\na,4,-1,.3\na,3,1,.19\na,,1,.4\n,5,1,.5\nb,0,1,n/a\nb,1,1,0\n"
    )
    assert log.left_out == {
        "rows with no unit": 1,
        "rows with no time": 1,
        "repeated rows": 1,
        "empty wear cells (their running time still counts)": 2,
        "periods with no valid rate": 1,
        "units with a single reading": 1,
    }
    assert log.kept == {"falling readings, kept as noise": 1, "rows out of order, sorted by time": 1}


@pytest.mark.parametrize("clock_runs_on", [True, False])
def test_a_replacement_starts_a_new_unit(clock_runs_on):
    merged = CLEAN.assign(unit="one", time=62.5 * np.arange(100) if clock_runs_on else CLEAN["time"])
    log = read(merged)
    assert log.rows["life"].tolist() == np.repeat(range(4), 25).tolist()
    assert log.rows["wear"].tolist() == CLEAN["wear"].tolist()


@pytest.mark.parametrize("rows", [slice(None, 77), slice(23, None), slice(None, None, -1)])
def test_a_restarting_clock_is_followed_through_short_lives_and_newest_first(rows):
    table = CLEAN.assign(time=CLEAN["time"].where(~CLEAN.index.isin([23, 24]) | (rows.start is None), [1, 0] * 50))
    log = read(table.assign(unit="one")[rows])
    assert log.rows["wear"].tolist() == CLEAN[rows].sort_index()["wear"].tolist()
    assert log.rows["life"].nunique() == 4


@pytest.mark.parametrize("wrong", [0, 5.0])
def test_a_lone_wrong_reading_is_named_and_is_no_replacement(wrong):
    log = read(CLEAN.assign(wear=CLEAN["wear"].mask(CLEAN.index == 45, wrong)))
    assert log.rows["life"].nunique() == 4 and log.rows["wear"].isna().sum() == 1
    assert "line 46" in log.warnings[0]


def test_unit_names_that_differ_in_case_are_one_unit():
    assert_clean(read(CLEAN.assign(unit=CLEAN["unit"].mask(CLEAN.index % 25 == 7, CLEAN["unit"].str.upper()))))


def test_a_wild_rate_and_an_offset_in_the_wear_get_warnings():
    assert "line 8" in read(CLEAN.assign(rate=CLEAN["rate"].mask(CLEAN.index == 7, 80))).warnings[0]
    log = read(CLEAN.assign(unit="one", time=range(100), wear=CLEAN["wear"] + 5))
    assert log.rows["life"].nunique() == 4 and "offset" in log.warnings[0]


def test_heavy_noise_is_no_replacement():
    assert read(simulate_log(units=300, base_rate=0.01, reading_noise=0.02)).rows["life"].nunique() == 300
