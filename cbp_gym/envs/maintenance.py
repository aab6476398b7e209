"""The envs with maintenance on order, a market, shocks of random size and noisy readings."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from cbp_gym.arrays import Array
from cbp_gym.envs.single import ProductionEnv
from cbp_gym.envs.vector import ProductionVectorEnv
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.maintenance.problem import MaintainedFleet, MaintainedMachine


class MaintenanceEnv(ProductionEnv, gym.Env[Array, Any]):
    """One machine with orders, a market or large shocks: `CBP-Maintenance-v0`, `CBP-Market-v0` and `CBP-Shocks-v0`.

    Observation:
        level: From −1 when new to 1 at failure.
        inverse_levels_left: One over the number of levels to failure.
        order_open, wait_left: With a `lead_time`: 1 while an order is open, and the share of its wait that is left.
        market_k: With several prices: 1 in the market's state k, and otherwise 0.
        time_left: From 1 at the start to −1 at the horizon.
        time_to_decision: From 1, where the switch is read, to −1 at the next decision time.

    Info: `level`, `time_left` and the applied `rate`.

    Example:
        >>> env = gym.make("CBP-Maintenance-v0", lead_time=1)
        >>> observation, info = env.reset(seed=0, options={"level": 7})
        >>> observation, reward, terminated, truncated, info = env.step([-1, 1])  # Stop, and order.
        >>> reward, info["level"]
        (-3.0, 0)
    """

    variant = MaintainedMachine


class FleetMaintenanceEnv(ProductionEnv, gym.Env[Array, Any]):
    """Machines that share a demand and the cost of a set-up: `CBP-FleetMaintenance-v0`.

    Observation:
        level_i, inverse_levels_left_i, order_open_i, wait_left_i: Machine i's, as in `CBP-Maintenance-v0`.
        market_k, time_left, time_to_decision: After all machines' entries.

    Info: `time_left`, and `level` and the applied `rate` with an entry a machine.

    Example:
        >>> env = gym.make("CBP-FleetMaintenance-v0", lead_time=0)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1, 1, 1, -1])[4]["rate"]  # The first machine is ordered, and off for its repair.
        array([0., 1.])
    """

    variant = MaintainedFleet


class NoisyEnv(ProductionEnv, gym.Env[Array, Any]):
    """One machine whose level is read with noise at each decision time: `CBP-Noisy-v0`.

    It needs `n_rates` and `react_to_shocks=False`, and refuses `random_start`.

    Observation:
        reading: From −1 for a reading of 0, to 1 for the failure level, which only a failed machine reads.
        failed: 1 if the machine has failed, and otherwise 0.
        last_rate: The rate that was applied as the last step began, from −1 for 0 to 1 for `max_rate`.
        order_open, wait_left, market_k, time_left, time_to_decision: As in `CBP-Maintenance-v0`.

    Info: `time_left` and the applied `rate`.

    Example:
        >>> env = gym.make("CBP-Noisy-v0")
        >>> observation, info = env.reset(seed=0)
        >>> env.step(5)[4]  # The sixth of 11 rates
        {'time_left': 14.25, 'rate': 0.5}
    """

    variant = NoisyMachine


class MaintenanceVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`MaintenanceEnv` in a batch.

    Example:
        >>> gym.make_vec("CBP-Market-v0", num_envs=256).reset(seed=0)[0].shape
        (256, 8)
    """

    variant = MaintainedMachine


class FleetMaintenanceVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`FleetMaintenanceEnv` in a batch, with a whole fleet in each row.

    Example:
        >>> gym.make_vec("CBP-FleetMaintenance-v0", num_envs=256).action_space.shape
        (256, 4)
    """

    variant = MaintainedFleet


class NoisyVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`NoisyEnv` in a batch.

    Example:
        >>> gym.make_vec("CBP-Noisy-v0", num_envs=256).reset(seed=0)[0].shape
        (256, 5)
    """

    variant = NoisyMachine
