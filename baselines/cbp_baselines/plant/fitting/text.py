"""A fit in tables and sentences, for the command and the page."""

from collections.abc import Mapping
from typing import Any

from cbp_baselines.plant.fitting.result import ESTIMATES, Fit
from cbp_baselines.plant.lifetimes import BAND
from cbp_baselines.plant.logs.lives import FALLING_READINGS
from cbp_baselines.plant.wear_scale import WearScale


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
    reworded = {FALLING_READINGS: "rising readings, kept as noise"} if found.scale.direction < 0 else {}
    return [
        f"Read {found.rows_read:,} rows, and fitted {found.units:,} units.{time_note}",
        *(f"Left out {reason}: {count:,}" for reason, count in found.left_out.items()),
        *(f"Found {reworded.get(reason, reason)}: {count:,}" for reason, count in found.kept.items()),
        *found.guesses,
    ]


def lives_table(found: Fit) -> list[list[str]]:
    """By when shares of new units fail."""
    time_unit = f", in {found.time_unit}" if found.time_unit else ""
    seen = ["not reached" if life is None else time_text(life) for life in found.lives_seen]
    return [
        [f"life{time_unit}", *(f"{share:.0%} failed" for share in BAND)],
        [f"predicted, at rate {found.usual_rate:.3g}", *map(time_text, found.life_quantiles)],
        ["seen, at their own rates", *seen],
    ]


def units_table(found: Fit, most: int) -> list[list[str]]:
    """The first `most` units, each as it was seen and as its earlier readings predict."""
    header = ["unit", "mean rate", "seen", "predicted: 10%, 50%, 90%", "from age"]
    return [header, *(_unit_cells(life, found.scale) for life in found.lives[:most])]


def _unit_cells(life: Mapping[str, Any], scale: WearScale) -> list[str]:
    rate = "unknown" if life["rate"] is None else f"{life['rate']:.3g}"
    age = time_text(life["age"]) + ("" if life["is_whole"] else "+")
    seen = f"failed at {age}" if life["failed"] else f"reads {scale.text(life['last_reading'])} at {age}"
    if life["predicted_at"] is None:
        return [life["unit"], rate, seen, "too few readings", ""]
    if life["failed"]:
        predicted = "fails at " + " / ".join(map(time_text, life["predicted_life"]))
    else:
        predicted = "reads " + " / ".join(map(scale.text, life["predicted_reading"]))
    return [life["unit"], rate, seen, predicted, time_text(life["predicted_at"])]


def units_captions(found: Fit, most: int) -> list[str]:
    """The lines under a `units_table`."""
    lines = ["Ages count from time 0 for a unit that was first read soon after it, and else from its first reading."]
    if len(found.lives) > most:
        lines.append(f"These are the first {most:,} of {len(found.lives):,} units. --json lists all, as lives.")
    if not all(life["is_whole"] for life in found.lives[:most]):
        lines.append("A unit with + was already worn at that reading, so it is older.")
    if found.backtest_readings:
        lines.append(
            f"Back-test: {found.backtest_inside:,} of {found.backtest_readings:,} units ended between the 10% and 90% "
            "points that their earlier readings predict."
        )
    return lines


def time_text(time: float) -> str:
    return f"{time:,.0f}" if 100 <= time < 1e12 else f"{time:.3g}"


def check_lines(found: Fit) -> list[str]:
    shape = "curved" if found.wear_scale else "straight"
    lines = [f"Failures: {found.failures_predicted:,.1f} predicted, and {found.failures_seen:,} seen."]
    if found.failures_predicted > found.units:
        lines[-1] += " The prediction adds up each unit's hazard for as long as it ran, so it can pass their number."
    ends = f"from {found.new_at:.12g} when new to {found.failure_at:.12g} at the limit"
    lines.append(f"The wear scale is {shape}, {ends}.")
    lines += found.notes
    if found.inspect_every:
        lines.append(f"Advice will assume a reading every {found.inspect_every:.4g}, the median spacing in the log.")
    return lines
