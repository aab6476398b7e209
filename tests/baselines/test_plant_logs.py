"""Logs as plants keep them: each is a known log in another form, and must read as that log."""

import datetime as dt
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

from cbp_baselines.plant.logs.lives import LogFormat, format_from, read_log
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym import InputError

UNITS = 6
READINGS = 16  # Of each unit.
SPACING = 50.0
LIMIT = 3.0
CLEAN = simulate_log(units=UNITS, readings=READINGS, spacing=SPACING, base_rate=0.2, reading_noise=0).round(2)
POSITION = CLEAN.index % READINGS
TRUE_LIVES = np.repeat(range(UNITS), READINGS).tolist()
ONE_MACHINE = CLEAN.assign(unit="press", time=SPACING * CLEAN.index)


def read(log, limit=LIMIT, **log_format):
    return read_log(log, LogFormat(**log_format), limit)


def saved(table, name="log.csv"):
    Path(name).parent.mkdir(exist_ok=True)
    table.to_csv(name, index=False)
    return name


def one_unit(wear):
    return pd.DataFrame({"unit": "fast", "time": SPACING * np.arange(len(wear)), "rate": 0.8, "wear": wear})


def assert_reads_as(log, table=CLEAN):
    rows = log.rows
    assert rows["life"].tolist() == TRUE_LIVES
    np.testing.assert_allclose(rows["wear"], table["wear"], atol=1e-9)
    np.testing.assert_allclose(rows["elapsed"][POSITION > 0], SPACING)
    np.testing.assert_allclose(rows["rate"][POSITION > 0], table["rate"][POSITION > 0])


GAUGES = {"from zero": (0, 1), "offset": (1.5, 1), "thickness": (12, -1), "negated": (0, -1), "below zero": (-7, 1)}


@pytest.mark.slow
@pytest.mark.parametrize(("new_at", "sign"), GAUGES.values(), ids=GAUGES)
@pytest.mark.parametrize("table", [CLEAN, ONE_MACHINE, CLEAN.assign(unit="a")], ids=["units", "runs on", "restarts"])
def test_wear_is_the_distance_from_a_new_units_reading(table, new_at, sign):
    readings = new_at + sign * table["wear"]
    log = read(table.assign(wear=readings), limit=new_at + sign * LIMIT)
    assert_reads_as(log)
    assert log.new_at == new_at
    assert log.rows["reading"].tolist() == readings.tolist()
    assert "--new-at" in log.guesses[0]


@pytest.mark.parametrize("first_time", [0, 50, 400])
@pytest.mark.parametrize("seed", range(4))
def test_noise_and_late_first_readings_are_no_offset(seed, first_time):
    table = simulate_log(seed, units=8, prior_cv=0.4, reading_noise=0.02)
    log = read(table[table["time"] >= first_time], limit=0.4)
    assert log.new_at == 0
    assert ("--starts-new" in log.guesses[0]) == (first_time > 0)


@pytest.mark.parametrize(("new_at", "sign"), GAUGES.values(), ids=GAUGES)
def test_a_log_that_begins_with_a_worn_part_learns_from_its_replacements(new_at, sign):
    table = ONE_MACHINE[10:].assign(time=SPACING * np.arange(len(CLEAN) - 10), wear=new_at + sign * CLEAN["wear"])
    assert read(table, limit=new_at + sign * LIMIT).new_at == new_at


def starting_from(firsts):
    """The clean log, with each unit's readings raised by its own reading at time 0."""
    return CLEAN.assign(wear=CLEAN["wear"] + np.repeat(firsts, READINGS))


@pytest.mark.parametrize("sign", [1, -1])
def test_new_is_not_zero_where_every_unit_reads_well_above_it_at_time_zero(sign):
    table = starting_from([1.5, 2.0, 2.4, 2.6, 3.4, 7.0])
    log = read(table.assign(wear=sign * table["wear"]), limit=sign * 12)
    assert log.new_at == sign * 2.5
    assert "leaves open what a new unit reads" in log.warnings[0]


def test_where_some_units_began_worn_new_is_the_reading_of_the_least_worn():
    assert read(starting_from([2, 2, 4, 6, 8, 9]), limit=12).new_at == 2
    assert read(starting_from([0, 0.1, 2, 4, 6, 7]), limit=12).new_at == 0


def test_a_new_units_reading_is_extrapolated_along_a_bend():
    growth = np.repeat(np.linspace(0.0010, 0.0014, UNITS), READINGS)
    cracks = CLEAN.assign(wear=9 * np.exp(growth * CLEAN["time"]))[POSITION > 0]
    assert read(cracks, limit=30, starts_new=True).new_at == 9
    assert "--new-at" in read(cracks, limit=30).warnings[0]


@pytest.mark.parametrize(("sign", "limit", "message"), [(-1, 2, "fall from 0"), (1, -2, "rise from 0")])
def test_a_limit_on_the_wrong_side_is_refused(sign, limit, message):
    table = simulate_log(units=8, reading_noise=0.02)
    with pytest.raises(InputError, match=f"{message}.*--failure-at"):
        read(table.assign(wear=sign * table["wear"]), limit=limit)


def test_starts_new_adds_the_row_at_time_zero():
    assert_reads_as(read(CLEAN[POSITION > 0], starts_new=True))
    assert_reads_as(read(CLEAN, starts_new=True))
    dated = CLEAN.assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta(CLEAN["time"], unit="h"))
    assert read(dated).has_timestamps
    assert not read(CLEAN).has_timestamps
    with pytest.raises(InputError, match=r"--starts-new.*timestamps"):
        read(dated, starts_new=True)


def test_a_row_of_totals_is_no_unit():
    totals = CLEAN.sum(numeric_only=True).to_frame().T.assign(unit="Total")
    assert_reads_as(read(pd.concat([CLEAN, totals]), starts_new=True))


def test_a_log_without_rates_runs_at_rate_one():
    log = read(CLEAN.rename(columns={"rate": "date"}))
    assert_reads_as(log, CLEAN.assign(rate=1.0))
    assert "--rate" in log.guesses[0]
    assert log.other_rates == {}


@pytest.mark.parametrize(("column", "named"), [("rtae", "rate"), ("Rate (t/h)", "rate"), ("feed", "speed")])
def test_a_rate_column_that_is_named_or_nearly_there_is_not_passed_over(column, named):
    with pytest.raises(InputError, match="--rate"):
        read(CLEAN.rename(columns={"rate": column}), rate=named)


def test_a_wide_table_is_guessed_only_where_it_can_be_nothing_else():
    wide = CLEAN.pivot(index="time", columns="unit", values="wear").reset_index()
    assert_reads_as(read(saved(wide)), CLEAN.assign(rate=1.0))
    named = wide.set_axis(["time", "a north", "b south", "c east", "d west", "e up", "f down"], axis=1)
    with pytest.raises(InputError, match="--wide"):
        read(named)
    assert_reads_as(read(named.assign(rate=0.5, note="fine", Mean=0.3), wide=True), CLEAN.assign(rate=0.5))


def test_a_file_is_a_unit_and_messages_name_it():
    names = [saved(rows.drop(columns="unit"), f"{unit}.csv") for unit, rows in CLEAN.groupby("unit")]
    log = read(names)
    assert_reads_as(log)
    assert log.rows["unit"].tolist() == CLEAN["unit"].tolist()
    Path(names[1]).write_text(Path(names[1]).read_text() + "900,1,broken\n")
    assert "line 18 of pump-02.csv" in read(names).warnings[0]
    Path(names[2]).write_text("time,rate\n1,1\n")
    with pytest.raises(InputError, match=r"In pump-03\.csv: Unknown column 'wear'"):
        read(names)


def test_files_of_one_name_are_different_units():
    assert_reads_as(read([saved(rows.drop(columns="unit"), f"{unit}/log.csv") for unit, rows in CLEAN.groupby("unit")]))


def test_a_units_rows_may_be_spread_over_files():
    assert_reads_as(read([saved(CLEAN[POSITION >= 8]), CLEAN[POSITION < 8]]))


@pytest.mark.parametrize("where", [{"material": 1}, ["Material=1"], ["material=1", "material=3"]])
def test_where_selects_rows(where):
    others = CLEAN.assign(material=2.0, wear="junk")
    table = pd.concat([CLEAN.assign(material=1.0), others, CLEAN[:1].assign(material=3.0)])
    assert_reads_as(read(saved(table), where=where))
    with pytest.raises(InputError, match="choose from: 1, 2, 3"):
        read(table, where={"material": "steel"})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NA", "N/A", "None", "null", "nan"])
def test_a_unit_may_be_named_like_a_missing_value(name):
    table = CLEAN.replace("pump-01", name)
    table.to_excel("log.xlsx", index=False)
    for source in (table, saved(table), "log.xlsx"):
        log = read(source)
        assert_reads_as(log)
        assert log.rows["unit"].tolist() == table["unit"].tolist()
        assert f"{name} is taken for a unit's name" in log.guesses[0]


def test_a_header_or_a_file_may_name_the_unit_na():
    table = CLEAN.replace("pump-01", "NA")
    wide = saved(table.pivot(index="time", columns="unit", values="wear").reset_index())
    assert read(wide, wide=True).rows["unit"].tolist() == table["unit"].tolist()
    names = [saved(rows.drop(columns="unit"), f"{unit}.csv") for unit, rows in table.groupby("unit")]
    assert read(names).rows["unit"].tolist() == table["unit"].tolist()


def test_where_tells_na_from_an_empty_cell():
    log = saved(pd.concat([CLEAN.assign(region="NA"), one_unit([0, 1, 2]).assign(region="")]))
    assert_reads_as(read(log, where=["region=NA"]))
    assert read(log, where=["region="]).rows["wear"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("line", ["NA,NA,NA,NA", "NA,50,NA,NA", ",50,1,0.5", "-,50,1,0.5", "#N/A,50,1,0.5"])
def test_an_empty_cell_or_rs_empty_row_is_no_unit(line):
    Path("log.csv").write_text(CLEAN.to_csv(index=False) + line + "\n")
    log = read("log.csv")
    assert_reads_as(log)
    assert log.left_out == {"rows with no unit": 1}


def test_rs_empty_row_adds_nothing_to_the_unit_na():
    Path("log.csv").write_text(CLEAN.replace("pump-01", "NA").to_csv(index=False) + "NA,NA,NA,NA\n")
    assert_reads_as(read("log.csv"))


SET_POINTS = CLEAN.groupby("unit")["rate"].shift(-1).fillna(1.0)
COUNTS = (CLEAN["rate"] * SPACING).groupby(CLEAN["unit"]).cumsum()


@pytest.mark.parametrize(("meaning", "column"), [("after", SET_POINTS), ("total", COUNTS)], ids=["after", "total"])
@pytest.mark.parametrize("table", [CLEAN, ONE_MACHINE], ids=["units", "replacements"])
def test_each_meaning_of_the_rate_gives_the_true_rates(table, meaning, column):
    assert_reads_as(read(table.assign(rate=column), rate_means=meaning))
    others = read(table.assign(rate=column)).other_rates
    assert set(others) == {"after", meaning}
    np.testing.assert_allclose(others[meaning][POSITION > 0], CLEAN["rate"][POSITION > 0])


def test_a_counter_counts_from_zero_in_a_new_unit_and_a_reset_loses_one_period():
    assert_reads_as(read(CLEAN.assign(rate=COUNTS)[POSITION > 0], rate_means="total", starts_new=True))
    reset = COUNTS - np.where((CLEAN.index >= 10) & (CLEAN.index < READINGS), COUNTS[10], 0)
    log = read(CLEAN.assign(rate=reset), rate_means="total")
    assert_reads_as(log, CLEAN.assign(rate=CLEAN["rate"].mask(CLEAN.index == 10)))
    assert log.kept["resets of the counter"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("new_at", "sign"), GAUGES.values(), ids=GAUGES)
@pytest.mark.parametrize("length", [1, 2, 9])
def test_a_dropout_of_any_length_is_no_replacement(length, new_at, sign):
    is_out = (CLEAN.index < 3 * READINGS) & (POSITION >= 5) & (5 + length > POSITION)
    readings = (new_at + sign * CLEAN["wear"]).mask(is_out, 0.0)
    log = read(CLEAN.assign(wear=readings), limit=new_at + sign * LIMIT)
    assert_reads_as(log, CLEAN.assign(wear=CLEAN["wear"].mask(is_out)))
    assert "dropout" in log.warnings[0]


@pytest.mark.parametrize("wear", [[0, 0.2, 0.4, 0.6, 0.8, 0, 0.9, 1.8, 2.7], [0, 1.4, 2.9, 0, 1.5, 3.0]])
def test_a_fast_units_replacement_is_no_dropout(wear):
    log = read(pd.concat([CLEAN, one_unit(wear)]))
    assert log.rows["life"].nunique() == UNITS + 2
    assert log.rows["wear"].notna().all()
    assert "--replacements" in log.guesses[-1]


def test_a_small_fall_in_a_worn_units_short_log_is_noise():
    log = read(one_unit([2.5, 2.4]), new_at=0)
    assert (log.rows["life"].tolist(), log.warnings) == ([0, 0], [])


def test_a_gauge_that_never_comes_back_gets_a_warning():
    log = read(pd.concat([CLEAN, one_unit([0, 0.4, 0.8, 1.2, 0, 0, 0, 0])]))
    assert "dead gauge" in log.warnings[0]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_partial_repair_stays_in_its_life(noise):
    removed = 0.4 * np.repeat(CLEAN["wear"][POSITION == 11].to_numpy(), READINGS)
    errors = np.random.default_rng(0).normal(0, noise, len(CLEAN))
    table = CLEAN.assign(wear=CLEAN["wear"] - np.where(POSITION >= 12, removed, 0) + errors)
    log = read(table)
    assert_reads_as(log, table)
    assert log.rows["repaired"].tolist() == (POSITION == 12).tolist()
    assert "partial repairs" in log.warnings[0]


@pytest.mark.parametrize("noise", [0.003, 0.01, 0.04])
@pytest.mark.parametrize("digits", [2, 4])
def test_noise_is_no_repair_and_no_dropout(noise, digits):
    log = read(simulate_log(units=200, prior_cv=0.4, reading_noise=noise).round(digits), limit=0.4)
    assert (log.warnings, log.rows["life"].nunique()) == ([], 200)


IS_NEW = (POSITION == 0) & (CLEAN.index > 0)
MARKS = {
    "flags": IS_NEW.astype(int),
    "crosses": np.where(IS_NEW, "X", ""),
    "events": np.where(IS_NEW, "Replaced", "inspected"),
    "crosses from R": np.where(IS_NEW, "X", "NA"),
    "serial numbers": CLEAN["unit"],
    "count": CLEAN.index // READINGS,
    "on the old part": POSITION == READINGS - 1,
}


@pytest.mark.parametrize("marks", MARKS.values(), ids=MARKS)
def test_a_column_marks_the_replacements(marks):
    assert_reads_as(read(saved(ONE_MACHINE.assign(part=marks)), replacements="part"))


def test_with_no_replacements_a_fall_is_neither_a_new_part_nor_a_repair():
    log = read(ONE_MACHINE, replacements="none")
    assert log.rows["life"].nunique() == 1
    assert not log.rows["repaired"].any()
    assert log.kept == {"falling readings, kept as noise": UNITS - 1}
    assert log.warnings == []


def test_with_no_replacements_no_later_reading_is_taken_for_a_new_parts():
    begins_worn = ONE_MACHINE.assign(time=SPACING * (CLEAN.index - 10))[10:]
    assert read(begins_worn).new_at == 0
    assert read(begins_worn, replacements="none").new_at == CLEAN["wear"][10]


HOURS = CLEAN["time"] + 0.5
DURATIONS = {
    "hour meter": HOURS.map("{:.0f}:30:00".format),
    "no seconds": HOURS.map("{:.0f}:30".format),
    "pandas": pd.to_timedelta(HOURS, unit="h"),
}


@pytest.mark.parametrize("times", DURATIONS.values(), ids=DURATIONS)
def test_durations_count_hours_from_zero(times):
    for log in (CLEAN.assign(time=times), saved(CLEAN.assign(time=times))):
        assert read(log).rows["time"].tolist() == HOURS.tolist()


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm"])
def test_excels_durations_count_hours_from_zero(number_format):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(list(CLEAN.columns))
    for unit, time, rate, wear in CLEAN.itertuples(index=False):
        book.active.append([unit, dt.timedelta(hours=3 * time), rate, wear])
        book.active.cell(book.active.max_row, 2).number_format = number_format
    book.save("log.xlsx")
    assert read("log.xlsx").rows["time"].tolist() == (3 * CLEAN["time"]).tolist()


def test_a_long_note_is_one_cell_and_a_stray_quote_is_not():
    assert_reads_as(read(saved(CLEAN.assign(note=np.where(POSITION == 3, "checked, 2 bolts\n" * 40, "")))))
    Path("log.csv").write_text(CLEAN.to_csv(index=False).replace("pump-02", '"pump-02', 2))
    with pytest.raises(InputError, match="quote on line 18"):
        read("log.csv")


def test_names_from_a_log_stay_text():
    escape = "\x1b[2J"
    table = CLEAN.assign(unit=escape + CLEAN["unit"])
    assert escape not in "".join(read(table).rows["unit"])
    for log, log_format in [
        (table.rename(columns={"wear": escape}), {}),
        (table, {"where": {"unit": "other"}}),
        ([f"{escape}.csv"], {}),
    ]:
        with pytest.raises(InputError) as error:
            read(log, **log_format)
        assert r"\x1b[2J" in str(error.value)
        assert str(error.value).isprintable()


def test_the_stored_format_reads_a_later_log_of_two_rows():
    table = CLEAN.drop(columns="rate").rename(columns={"wear": "VB"}).assign(material=1)
    stored = read(table, wear="VB", where=["material=1"], new_at=0).stored_format
    assert stored == {"wear": "VB", "needs_rate": False, "where": {"material": "1"}}
    later = read_log(table[:2], format_from(tomllib.loads(tomli_w.dumps(stored)), new_at=0.0), LIMIT)
    assert later.rows["wear"].tolist() == CLEAN["wear"][:2].tolist()


def test_a_later_log_needs_the_rates_that_the_fitted_one_had():
    with pytest.raises(InputError, match="--rate"):
        read_log(CLEAN.drop(columns="rate"), format_from(read(CLEAN).stored_format), LIMIT)


@pytest.mark.parametrize(
    ("stored", "message"),
    [({"tme": "t"}, "Did you mean 'time'"), ({"time": 3}, "text"), ({"wide": "yes"}, "true"), ({"where": 1}, "VALUE")],
)
def test_an_edited_format_is_checked(stored, message):
    with pytest.raises(InputError, match=message):
        format_from(stored)
