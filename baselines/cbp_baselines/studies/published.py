"""The figures printed in the appendix tables of Drent, Drent and Arts."""

from typing import NamedTuple


class PaperRow(NamedTuple):
    """The instances that share one value of a parameter. The study's measure, a gain or a regret, is in per cent."""

    mean: float
    spread: float  # The measure's standard deviation, or in the learning study its maximum.
    mean_profit: float


# Each parameter has a row for each of its values, in rising order. "all" has one row, for the whole study.
Published = dict[str, list[PaperRow]]

STATIC: Published = {
    "base_rate": [
        PaperRow(15.18, 11.46, 33.74),
        PaperRow(26.82, 18.26, 24.89),
        PaperRow(41.58, 34.97, 19.39),
        PaperRow(72.31, 133.78, 15.73),
        PaperRow(96.23, 425.59, 13.16),
    ],
    "preventive_cost": [PaperRow(55.94, 262.3, 22.38), PaperRow(46.11, 188.32, 21.38), PaperRow(49.23, 136.83, 20.39)],
    "failure_level": [
        PaperRow(92.22, 427.09, 14.65),
        PaperRow(66.07, 129.02, 17.7),
        PaperRow(42.56, 44.98, 20.59),
        PaperRow(27.65, 21.93, 25.81),
        PaperRow(23.63, 17.87, 28.16),
    ],
    "horizon": [PaperRow(47.94, 151.18, 19.47), PaperRow(52.91, 243.17, 23.29)],
    "wear_power": [
        PaperRow(67.08, 376.91, 31.59),
        PaperRow(61.19, 173.84, 25.54),
        PaperRow(48.59, 168.19, 20.75),
        PaperRow(41.02, 45.08, 16.42),
        PaperRow(34.25, 42.68, 12.6),
    ],
    "revenue_power": [
        PaperRow(28.95, 48.01, 12.14),
        PaperRow(32.31, 43.44, 13.35),
        PaperRow(53.79, 169.41, 15.83),
        PaperRow(67.49, 175.6, 21.49),
        PaperRow(69.58, 374.14, 44.09),
    ],
    "all": [PaperRow(50.42, 202.46, 21.38)],
}
INTERVAL: Published = {
    "base_rate": [
        PaperRow(26.18, 30.0, 2.04),
        PaperRow(23.22, 28.99, 1.92),
        PaperRow(20.8, 28.09, 1.82),
        PaperRow(19.04, 27.29, 1.73),
        PaperRow(17.7, 26.59, 1.64),
    ],
    "preventive_cost": [PaperRow(18.74, 24.84, 2.04), PaperRow(21.44, 28.38, 1.82), PaperRow(23.99, 31.25, 1.63)],
    "failure_level": [
        PaperRow(15.95, 23.72, 1.63),
        PaperRow(18.39, 25.87, 1.75),
        PaperRow(20.8, 27.75, 1.83),
        PaperRow(25.05, 30.62, 1.95),
        PaperRow(26.76, 31.7, 1.99),
    ],
    "wear_power": [
        PaperRow(2.73, 1.98, 1.98),
        PaperRow(8.46, 4.56, 1.92),
        PaperRow(17.4, 8.99, 1.87),
        PaperRow(30.52, 18.88, 1.78),
        PaperRow(47.84, 47.4, 1.6),
    ],
    "revenue_power": [
        PaperRow(5.7, 6.25, 1.0),
        PaperRow(11.25, 8.79, 1.22),
        PaperRow(18.23, 14.24, 1.5),
        PaperRow(27.73, 23.56, 1.99),
        PaperRow(44.04, 47.3, 3.43),
    ],
    "all": [PaperRow(21.39, 28.35, 1.83)],
}
LEARNING: Published = {
    "prior_cv": [PaperRow(0.59, 7.29, 10.32), PaperRow(0.72, 9.75, 10.33), PaperRow(0.84, 11.63, 10.33)],
    "preventive_cost": [PaperRow(0.65, 10.06, 11.33), PaperRow(0.78, 11.63, 9.33)],
    "horizon": [PaperRow(0.38, 3.1, 7.03), PaperRow(0.7, 7.16, 10.51), PaperRow(1.08, 11.63, 13.46)],
    "failure_level": [
        PaperRow(1.37, 11.63, 9.03),
        PaperRow(0.94, 7.98, 9.75),
        PaperRow(0.64, 4.98, 10.32),
        PaperRow(0.34, 2.33, 11.14),
        PaperRow(0.28, 2.09, 11.43),
    ],
    "wear_power": [PaperRow(0.01, 0.07, 9.93), PaperRow(0.78, 11.63, 10.24), PaperRow(1.39, 11.63, 10.83)],
    "revenue_power": [PaperRow(1.39, 11.63, 10.83), PaperRow(0.77, 11.63, 10.24), PaperRow(0.01, 0.05, 9.93)],
    "reoptimizations": [
        PaperRow(0.91, 11.63, 10.32),
        PaperRow(0.79, 10.21, 10.33),
        PaperRow(0.68, 8.64, 10.33),
        PaperRow(0.62, 7.9, 10.33),
        PaperRow(0.59, 7.55, 10.33),
    ],
    "all": [PaperRow(0.72, 11.63, 10.33)],
}
