"""All that needs sb3-contrib: its RecurrentPPO, and its LSTM policy made faster.

Stable-Baselines3's saved files and rl-zoo3's configs name `WholeSequencePolicy`, so it must stay in this module.
"""

from torch import Tensor, nn

from cbp_agents.learning.two_envs import WithTwoEnvs
from cbp_gym.errors import require_extra

require_extra("train", "sb3_contrib")

from sb3_contrib import RecurrentPPO as PlainRecurrentPPO  # noqa: E402
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy  # noqa: E402

__all__ = ["PlainRecurrentPPO", "RecurrentPPO", "WholeSequencePolicy"]


class RecurrentPPO(WithTwoEnvs, PlainRecurrentPPO):
    """sb3-contrib's RecurrentPPO, whose `get_env()` has none of training's aids."""


class WholeSequencePolicy(RecurrentActorCriticPolicy):
    """Computes what `MlpLstmPolicy` does, with one call of the LSTM for a whole batch of sequences.

    sb3-contrib calls the LSTM once a step if any sequence holds the start of an episode. But its buffer cuts the
    sequences at those starts, so clearing the first state is enough. It has no public place to do that.
    """

    @staticmethod
    def _process_sequence(
        features: Tensor, lstm_states: tuple[Tensor, Tensor], episode_starts: Tensor, lstm: nn.LSTM
    ) -> tuple[Tensor, Tensor]:
        hidden, cell = lstm_states
        starts = episode_starts.reshape(hidden.shape[1], -1).clone()  # (sequences, steps)
        goes_on = 1 - starts[None, :, :1]
        starts[:, 0] = 0
        cleared = (goes_on * hidden, goes_on * cell)
        return RecurrentActorCriticPolicy._process_sequence(features, cleared, starts, lstm)
