"""The flags that say how a wear log is read. One that is not given leaves the choice to the library."""

from typing import Annotated, Any

from typer import Option

WEAR_COLUMN = "The column of wear readings.  [default: wear]"

Time = Annotated[str | None, Option("--time", help="The column of times or timestamps.  [default: time]")]
Rate = Annotated[str | None, Option("--rate", help="The column of production rates, if any.  [default: rate]")]
Unit = Annotated[str | None, Option("--unit", help='The column of units, or "" for a log of one.  [default: unit]')]
Dates = Annotated[
    str | None, Option("--dates", help="day-first, month-first or year-first, where dates leave it open.")
]
Decimal = Annotated[str | None, Option("--decimal", help="point or comma, where numbers leave it open.")]
Sheet = Annotated[str | None, Option("--sheet", help="The Excel sheet, where several hold a log.")]
StartsNew = Annotated[bool | None, Option("--starts-new", help="Each unit is new at time 0, which has no row.")]
Wide = Annotated[bool | None, Option("--wide", help="The log has a column of readings for each unit.")]
RateMeans = Annotated[
    str | None,
    Option(
        "--rate-means",
        help="before: the rate since the previous row. after: until the next. total: a counter.  [default: before]",
    ),
]
Replacements = Annotated[
    str | None,
    Option(
        "--replacements", help="The column that marks them, guess, or none for no repairs either.  [default: guess]"
    ),
]
Where = Annotated[list[str] | None, Option("--where", metavar="COLUMN=VALUE", help="Only these rows. Repeatable.")]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}
