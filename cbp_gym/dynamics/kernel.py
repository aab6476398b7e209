"""The compiled step of machines with wear levels.

A machine takes a shock when its accumulated intensity passes an exponential draw, so shock times are exact. The step
is a series of passes along the rows, which the compiler turns into SIMD code. Only the rows with a shock or an ending
take a scalar path. The entry points take the flat arrays of `packed_model` and `episodes`.
"""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, inlined_by_numba, without_refcounts
from cbp_gym.dynamics.draws import CONTEXT_STREAM, START_STREAM, draw_exponential, draw_gamma, draw_uniform, episode_key
from cbp_gym.dynamics.episodes import Episodes, view_episodes
from cbp_gym.dynamics.packed_curves import PackedCurve, apply_curve, curve_at, power_at
from cbp_gym.dynamics.packed_model import Model, context_of, revenue_curve, view_model, wear_curve
from cbp_gym.model.problem import later_intervals
from cbp_gym.model.spaces import rate_of_action

NOT_FINITE = -1
ANY_CONTEXT = -1
# The counters of the start stream. The machines' levels count up from the last.
_IS_RANDOM_DRAW, _TIME_DRAW, _EXPOSURE_DRAW, _FIRST_LEVEL_DRAW = range(4)

_later_intervals = inlined(later_intervals)
_rate_of_action = inlined(rate_of_action)


@inlined
def _draw_start(model: Model, episodes: Episodes, row: int) -> None:
    """New machines and the whole horizon; or in a `random_start` share of episodes, a uniform state."""
    key = episodes.key[row]
    is_random = model.random_start > 0 and draw_uniform(key, START_STREAM, _IS_RANDOM_DRAW) < model.random_start
    share_left = draw_uniform(key, START_STREAM, _TIME_DRAW) if is_random else 1.0
    episodes.time_left[row] = share_left * model.horizon
    episodes.exposure[row] = (1 - share_left) * model.max_exposure * draw_uniform(key, START_STREAM, _EXPOSURE_DRAW)
    for machine in range(model.machines):
        share_worn = draw_uniform(key, START_STREAM, _FIRST_LEVEL_DRAW + machine) if is_random else 0.0
        episodes.level[machine, row] = int(share_worn * episodes.failure_level[row])


@inlined
def _choose_context(model: Model, episodes: Episodes, row: int, context: int) -> None:
    episodes.context[row] = 0
    episodes.failure_level[row] = model.failure_level
    if model.n_contexts:
        drawn = int(draw_uniform(episodes.key[row], CONTEXT_STREAM, 0) * model.n_contexts)
        episodes.context[row] = drawn if context == ANY_CONTEXT else context
        episodes.failure_level[row] = context_of(model, episodes.context[row]).failure_level


@inlined
def _begin_episode(model: Model, episodes: Episodes, row: int, keep_state: bool, context: int) -> None:
    episodes.episode[row] += 1
    key = episode_key(episodes.seed[row], episodes.episode[row])
    episodes.key[row] = key
    _choose_context(model, episodes, row, context)
    if not keep_state:
        _draw_start(model, episodes, row)
    episodes.later_intervals[row] = _later_intervals(episodes.time_left[row], model.interval)
    episodes.last_shock[row] = -1.0
    episodes.reward[row] = 0.0
    episodes.cost[row] = 0.0
    for machine in range(model.machines):
        level = episodes.level[machine, row]
        episodes.rate[machine, row] = 0.0
        episodes.hazard_left[machine, row] = draw_exponential(key, machine, level)
        if model.has_prior:
            # From the posterior, since the episode may start with a history.
            draw = draw_gamma(key, model.prior_shape + level)
            episodes.base_rate[machine, row] = draw / (model.prior_rate + episodes.exposure[row])
        elif model.n_contexts:
            episodes.base_rate[machine, row] = context_of(model, episodes.context[row]).base_rate
        else:
            episodes.base_rate[machine, row] = model.base_rates[machine]


@without_refcounts
def reset(packed: Array, reals: Array, counts: Array, mask: Array, keep_state: bool, context: int) -> None:
    """Begin the next episode of the rows in `mask` (rows,), in this `context` or in `ANY_CONTEXT`.

    With `keep_state`, they begin in the state that they hold.
    """
    model = view_model(packed)
    episodes = view_episodes(reals, counts, mask.size)
    for row in range(episodes.rows):
        if mask[row]:
            _begin_episode(model, episodes, row, keep_state, context)


@inlined
def actions_are_finite(actions: Array, ended: Array) -> bool:
    """Whether each running row's action is finite. The first pass has no branch, and nearly always settles it."""
    machines = actions.shape[1]
    entries = actions.reshape(-1)
    all_finite = True
    for entry in range(entries.size):
        all_finite &= abs(entries[entry]) < np.inf
    if not all_finite:
        all_finite = True
        for entry in range(entries.size):
            all_finite &= abs(entries[entry]) < np.inf or ended[entry // machines]
    return all_finite


@inlined
def _set_rates(model: Model, episodes: Episodes, machine: int, actions: Array, ended: Array) -> None:
    """Set one machine's rate and wear. It is off if it has failed, or if its episode has ended."""
    rates = episodes.rate[machine]
    if model.machines == 1:
        entries = actions.reshape(-1)  # Only a constant stride is vectorised.
        for row in range(episodes.rows):
            rates[row] = entries[row]
    else:
        for row in range(episodes.rows):
            rates[row] = actions[row, machine]
    if not model.ends_at_failure:  # Otherwise a failed machine's episode has ended.
        for row in range(episodes.rows):
            has_failed = episodes.level[machine, row] >= episodes.failure_level[row]
            rates[row] = model.action_low if has_failed else rates[row]
    for row in range(episodes.rows):
        rate = _rate_of_action(rates[row], model.action_low, model.action_high, model.max_rate)
        rate = 0.0 if ended[row] else rate
        rates[row] = rate
        episodes.output[row] += rate
    wear = wear_curve(model, machine)
    if model.n_contexts and wear.power > 0:
        for row in range(episodes.rows):
            power = context_of(model, episodes.context[row]).wear_power
            episodes.wear[machine, row] = power_at(wear.scale, power, rates[row])
    else:
        apply_curve(wear, rates, episodes.wear[machine], episodes.rows)


@inlined
def _hold_rates(model: Model, episodes: Episodes, actions: Array, ended: Array) -> None:
    """Set the rates, and how long they hold: to the next decision time or, if the policy reacts, the first shock."""
    for row in range(episodes.rows):
        to_decision = episodes.time_left[row] - episodes.later_intervals[row] * model.interval
        episodes.duration[row] = 0.0 if ended[row] else to_decision
        episodes.output[row] = 0.0
    for machine in range(model.machines):
        _set_rates(model, episodes, machine, actions, ended)
        for row in range(episodes.rows):
            intensity = episodes.base_rate[machine, row] * episodes.wear[machine, row]
            time_to_shock = episodes.hazard_left[machine, row] / intensity
            episodes.time_to_shock[machine, row] = time_to_shock
            duration = episodes.duration[row]
            episodes.duration[row] = min(duration, time_to_shock) if model.react_to_shocks else duration


@inlined
def _pass_time(model: Model, episodes: Episodes) -> None:
    """Earn the revenue, and move the clock and the exposure."""
    revenue = revenue_curve(model)
    if model.n_contexts and revenue.power > 0:
        for row in range(episodes.rows):
            power = context_of(model, episodes.context[row]).revenue_power
            episodes.reward[row] = power_at(revenue.scale, power, episodes.output[row])
    else:
        apply_curve(revenue, episodes.output, episodes.reward, episodes.rows)
    for row in range(episodes.rows):
        duration = episodes.duration[row]
        time_left = episodes.time_left[row]
        later = episodes.later_intervals[row]
        decision = later * model.interval
        # Rounding can make either test fail alone. Arriving sets the clock to the decision time exactly.
        arrived = (duration > 0) & ((duration >= time_left - decision) | (time_left - duration <= decision))
        episodes.time_left[row] = decision if arrived else time_left - duration
        episodes.later_intervals[row] = later - 1 if arrived else later
        episodes.reward[row] *= duration
    if model.has_prior:
        for row in range(episodes.rows):
            episodes.exposure[row] += episodes.wear[0, row] * episodes.duration[row]


@inlined
def _take_shocks(model: Model, episodes: Episodes, machine: int) -> None:
    """Spend one machine's hazard, and raise its level wherever that runs out."""
    hazard_left = episodes.hazard_left[machine]
    for row in range(episodes.rows):
        duration = episodes.duration[row]
        intensity = episodes.base_rate[machine, row] * episodes.wear[machine, row]
        unspent = hazard_left[row] - intensity * duration
        # A step that this shock ended spends all of the hazard, whatever the rounding.
        hazard_left[row] = 0.0 if episodes.time_to_shock[machine, row] == duration else unspent
    # The queue is filled without a branch. Unsigned indices spare numba its check for negative ones.
    queued = np.uint64(0)
    for row in range(episodes.rows):
        episodes.queue[queued] = row
        queued += np.uint64(hazard_left[row] <= 0)
    for place in range(int(queued)):
        _raise_level(model, episodes, machine, np.uint64(episodes.queue[place]))


@inlined
def _raise_level(model: Model, episodes: Episodes, machine: int, row: np.uint64) -> None:
    """Under periodic inspection one step can hold many shocks, and the failure."""
    level = episodes.level[machine, row]
    hazard_left = episodes.hazard_left[machine, row]
    while hazard_left <= 0:
        level += 1
        if level < episodes.failure_level[row]:
            hazard_left += draw_exponential(episodes.key[row], machine, level)
        else:
            intensity = episodes.base_rate[machine, row] * episodes.wear[machine, row]
            episodes.time_to_shock[machine, row] = episodes.duration[row] + hazard_left / intensity
            hazard_left = 1.0  # Never spent, since a failed machine is off.
    episodes.level[machine, row] = level
    episodes.hazard_left[machine, row] = hazard_left
    episodes.last_shock[row] = episodes.time_left[row]


@inlined
def _queue_failures(model: Model, episodes: Episodes, row: int) -> int:
    """Queue the machines of this row that failed in this step, earliest first. Returns how many they are."""
    failed = episodes.queue
    count = 0
    for machine in range(model.machines):
        if episodes.level[machine, row] >= episodes.failure_level[row] and episodes.rate[machine, row] > 0:
            failure_time = episodes.time_to_shock[machine, row]
            place = count
            while place > 0 and episodes.time_to_shock[failed[place - 1], row] > failure_time:
                failed[place] = failed[place - 1]
                place -= 1
            failed[place] = machine
            count += 1
    return count


@inlined_by_numba
def _own_revenue(model: Model, episodes: Episodes, row: int) -> PackedCurve:
    shared = revenue_curve(model)
    power = context_of(model, episodes.context[row]).revenue_power if model.n_contexts else shared.power
    return PackedCurve(power, shared.scale, shared.rates, shared.values)


@inlined
def _stop_at_failures(model: Model, episodes: Episodes) -> None:
    """Under periodic inspection, take back the output of machines that failed inside the step."""
    for row in range(episodes.rows):
        output = episodes.output[row]
        for place in range(_queue_failures(model, episodes, row)):
            revenue = _own_revenue(model, episodes, row)
            machine = episodes.queue[place]
            downtime = episodes.duration[row] - episodes.time_to_shock[machine, row]
            episodes.reward[row] -= downtime * curve_at(revenue, output)
            output = max(output - episodes.rate[machine, row], 0.0)
            if model.ends_at_failure:
                # The clock goes back to the failure.
                episodes.time_left[row] = min(episodes.time_left[row] + downtime, model.horizon)
                episodes.exposure[row] -= downtime * episodes.wear[machine, row]
            else:
                episodes.reward[row] += downtime * curve_at(revenue, output)


@inlined
def _maintenance_cost(model: Model, episodes: Episodes, machine: int, row: int) -> float:
    level = episodes.level[machine, row]
    if not model.n_contexts:
        return float(model.costs[level])
    if level >= episodes.failure_level[row]:
        return context_of(model, episodes.context[row]).corrective_cost
    # Where failure levels differ, all working levels cost the same.
    return float(model.costs[min(level, model.failure_level - 1)])


@inlined
def _end_episodes(model: Model, episodes: Episodes, ended: Array, restart: bool) -> int:
    """Charge the maintenance to the episodes that end now, and count them. Restart earlier ones if asked."""
    queued = np.uint64(0)
    for row in range(episodes.rows):
        episodes.queue[queued] = row
        has_failed = episodes.level[0, row] >= episodes.failure_level[row]
        queued += np.uint64((episodes.time_left[row] <= 0) | (has_failed & model.ends_at_failure))
    endings = 0
    for place in range(int(queued)):
        row = episodes.queue[place]
        if not ended[row]:
            ended[row] = True
            endings += 1
            # A failed machine idles for the rest of the horizon.
            episodes.reward[row] += episodes.time_left[row] * curve_at(revenue_curve(model), 0.0)
            for machine in range(model.machines):
                episodes.reward[row] -= _maintenance_cost(model, episodes, machine, row)
            episodes.cost[row] = episodes.level[0, row] >= episodes.failure_level[row]
        elif restart:
            ended[row] = False
            _begin_episode(model, episodes, row, False, ANY_CONTEXT)
    return endings


@without_refcounts
def advance(packed: Array, reals: Array, counts: Array, ended: Array, actions: Array, restart: bool) -> int:
    """Take one step in each row that has not ended.

    `ended` (rows,) is updated in place, and `actions` has shape (rows, machines). An ended row begins its next
    episode if `restart`, and otherwise stands still. Returns the number of episodes that ended; or `NOT_FINITE`,
    with nothing changed, if a running row's action is not finite.
    """
    if not actions_are_finite(actions, ended):
        return NOT_FINITE
    model = view_model(packed)
    episodes = view_episodes(reals, counts, ended.size)
    _hold_rates(model, episodes, actions, ended)
    _pass_time(model, episodes)
    for machine in range(model.machines):
        _take_shocks(model, episodes, machine)
    if not model.react_to_shocks:
        _stop_at_failures(model, episodes)
    return _end_episodes(model, episodes, ended, restart)
