"""An action space that reaches past the env's, which clips it.

Stable-Baselines3's saved files name this class, so it must stay in this module.
"""

import numpy as np
from gymnasium.spaces import Box


class WidenedBox(Box):
    """`of_env`, widened `stretch` times about its middle.

    It counts as equal to `of_env` too. Stable-Baselines3 lets a model take an env only if their spaces are equal, in
    `set_env` and in its own classes' `load`, and this model does fit that env.
    """

    def __init__(self, of_env: Box, stretch: float) -> None:
        middle = (of_env.high + of_env.low) / 2
        half_width = stretch * ((of_env.high - of_env.low) / 2)
        super().__init__(middle - half_width, middle + half_width, dtype=np.float32)
        self.of_env = of_env

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) or (type(other) is Box and self.of_env == other)
