"""A fit in tables and sentences, for the command and the page."""

from cbp_baselines.plant.fitting.life_check import BACKTEST_BAND
from cbp_baselines.plant.fitting.result import ESTIMATES, Fit
from cbp_baselines.plant.lifetimes import BAND


def estimates_table(found: Fit) -> list[list[str]]:
    table = [["parameter", "estimate", "95% interval"]]
    for name in ESTIMATES:
        value = getattr(found, name)
        interval = getattr(found, f"{name}_interval")
        value_text = "given" if value is None else f"{value:.4g}"
        interval_text = "{:.3g} to {:.3g}".format(*interval) if interval else "not estimated"
        table.append([name, value_text, interval_text])
    table.append(["failure_level", str(found.failure_level), ""])
    return table


def counts_lines(found: Fit) -> list[str]:
    """What was read, left out, found and guessed in the log, a line each."""
    time_note = f" Time is in {found.time_unit}." if found.time_unit else ""
    return [
        f"Read {found.rows_read:,} rows, and fitted {found.units:,} units.{time_note}",
        *(f"Left out {reason}: {count:,}" for reason, count in found.left_out.items()),
        *(f"Found {reason}: {count:,}" for reason, count in found.kept.items()),
        *found.guesses,
    ]


def lives_table(found: Fit) -> list[list[str]]:
    """By when shares of new units fail."""
    time_unit = f", in {found.time_unit}" if found.time_unit else ""
    return [
        [f"life at rate {found.usual_rate:.3g}{time_unit}", *(f"{share:.0%} failed" for share in BAND)],
        ["predicted", *map(time_text, found.life_quantiles)],
        ["seen", *("not reached" if life is None else time_text(life) for life in found.lives_seen)],
    ]


def time_text(time: float) -> str:
    return f"{time:,.0f}" if 100 <= time < 1e12 else f"{time:.3g}"


def check_lines(found: Fit) -> list[str]:
    shape = "curved" if found.wear_scale else "straight"
    lines = [
        f"The wear scale is {shape}, from {found.new_at:g} when new to {found.failure_at:g} at the limit.",
        f"Failures: {found.failures_predicted:,.1f} predicted, and {found.failures_seen:,} seen.",
    ]
    if found.failures_predicted > found.units:
        lines[-1] += " The prediction adds up each unit's hazard for as long as it ran, so it can pass their number."
    if found.backtest_readings:
        lines.append(
            f"Back-test: fitted on each unit's first half, the {BACKTEST_BAND:.0%} band holds "
            f"{found.backtest_inside / found.backtest_readings:.0%} of the {found.backtest_readings:,} later readings."
        )
    else:
        lines.append("Back-test: the units have too few readings for one.")
    if found.inspect_every:
        lines.append(f"Advice will assume a reading every {found.inspect_every:.4g}, the median spacing in the log.")
    return lines
