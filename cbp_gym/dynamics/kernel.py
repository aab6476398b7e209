"""The compiled step: the only place where state advances.

A numba call pays for each array that it takes, so the problem is packed into one array, `model`, and the
state into two, `reals` and `counts`. These have a line a quantity and a column an episode (a "row" of the
batch). The step is a series of passes along those lines, which the compiler turns into SIMD code. Only the
rows with a shock or an ending take a scalar path.
"""

import math

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics import luck
from cbp_gym.dynamics.compiler import compiled, inlined

# The head of `model`. The costs follow it, then (base rate, shown base rate, wear curve) for each machine.
(FAILURE_LEVEL, HORIZON, INTERVAL, MAX_RATE, ACTION_GAIN, ACTION_SHIFT, REACTS, RANDOM_START) = range(8)
(IS_FLEET, PRIOR_SHAPE, PRIOR_RATE, MAX_EXPOSURE, REVENUE, MACHINES, COSTS) = range(8, 15)
# The lines of `reals`. TICK numbers the next decision time, counting down to 0 at the maintenance.
TIME_LEFT, TICK, EXPOSURE, REWARD, SPAN, OUTPUT, PER_MACHINE = range(7)
# Then these for each machine. BUDGET is the intensity still to accumulate before its next shock.
RATE, WEAR, BASE_RATE, BUDGET, WAIT, MACHINE_LINES = range(6)
# The lines of `counts`, with a level a machine from LEVEL on. QUEUE lists the rows for a scalar path.
SEED, EPISODE, KEY, QUEUE, LEVEL = range(5)


@inlined
def curve_at(model: Array, at: int, rate: float) -> float:
    """A packed curve: (0, power, scale), or the number of points, their rates and their values."""
    size = int(model[at])
    if size == 0:
        return float(model[at + 2] * rate ** model[at + 1])
    low, high = at + 1, at + size
    while high - low > 1:
        middle = (low + high) >> 1
        if model[middle] <= rate:
            low = middle
        else:
            high = middle
    share = (rate - model[low]) / (model[high] - model[low])
    return float(model[low + size] + share * (model[high + size] - model[low + size]))


@inlined
def _apply_curve(model: Array, at: int, reals: Array, source: int, target: int, rows: int) -> None:
    power, scale = model[at + 1] if model[at] == 0 else 0.0, model[at + 2]
    if power == 2:
        for row in range(rows):
            reals[target, row] = scale * (reals[source, row] * reals[source, row])
    elif power == 1:
        for row in range(rows):
            reals[target, row] = scale * reals[source, row]
    elif power == 0.5:
        for row in range(rows):
            reals[target, row] = scale * math.sqrt(reals[source, row])
    else:
        for row in range(rows):
            reals[target, row] = curve_at(model, at, reals[source, row])


@inlined
def _machine_entry(model: Array, machine: int) -> int:
    return COSTS + int(model[FAILURE_LEVEL]) + 1 + 3 * machine


@inlined
def _begin(model: Array, reals: Array, counts: Array, row: int) -> None:
    """Draw the luck for the levels, time and exposure that the row holds."""
    key = counts[KEY, row]
    reals[TICK, row] = max(np.ceil(reals[TIME_LEFT, row] / model[INTERVAL] - 1e-9) - 1, 0.0)
    reals[REWARD, row] = 0.0
    for machine in range(int(model[MACHINES])):
        line, level = PER_MACHINE + MACHINE_LINES * machine, counts[LEVEL + machine, row]
        reals[line + RATE, row] = 0.0
        reals[line + BUDGET, row] = luck.exponential(key, machine, level)
        if model[PRIOR_SHAPE] > 0:
            draw = luck.gamma(key, model[PRIOR_SHAPE] + level)
            reals[line + BASE_RATE, row] = draw / (model[PRIOR_RATE] + reals[EXPOSURE, row])
        else:
            reals[line + BASE_RATE, row] = model[_machine_entry(model, machine)]


@inlined
def _next_episode(model: Array, reals: Array, counts: Array, row: int, chosen: bool) -> None:
    counts[EPISODE, row] += 1
    key = counts[KEY, row] = int(luck.episode_key(counts[SEED, row], counts[EPISODE, row]))
    if not chosen:
        anywhere = model[RANDOM_START] > 0 and luck.uniform(key, luck.START_STREAM, 0) < model[RANDOM_START]
        share_left = luck.uniform(key, luck.START_STREAM, 1) if anywhere else 1.0
        reals[TIME_LEFT, row] = share_left * model[HORIZON]
        reals[EXPOSURE, row] = (1 - share_left) * model[MAX_EXPOSURE] * luck.uniform(key, luck.START_STREAM, 2)
        for machine in range(int(model[MACHINES])):
            share = luck.uniform(key, luck.START_STREAM, 3 + machine) if anywhere else 0.0
            counts[LEVEL + machine, row] = int(share * model[FAILURE_LEVEL])
    _begin(model, reals, counts, row)


@compiled
def reset(model: Array, reals: Array, counts: Array, mask: Array, chosen: bool) -> None:
    """Begin the masked rows' next episode: in the state that they hold if `chosen`, else in the usual way."""
    for row in range(mask.size):
        if mask[row]:
            _next_episode(model, reals, counts, row, chosen)


@inlined
def _observe(model: Array, reals: Array, counts: Array, out: Array) -> None:
    rows, width = out.shape
    top, level_gain, time_gain = model[FAILURE_LEVEL], 2 / model[FAILURE_LEVEL], 2 / model[HORIZON]
    if model[IS_FLEET]:
        for row in range(rows):
            for machine in range(width // 3):
                level = counts[LEVEL + machine, row]
                out[row, 3 * machine] = level * level_gain - 1
                out[row, 3 * machine + 1] = 1 / max(top - level, 1.0)
                out[row, 3 * machine + 2] = model[_machine_entry(model, machine) + 1]
            out[row, width - 1] = reals[TIME_LEFT, row] * time_gain - 1
        return
    flat = out.reshape(-1)
    # Each width has its own loop, because only a constant stride is vectorised.
    if width == 3:
        for row in range(rows):
            level = counts[LEVEL, row]
            flat[3 * row] = level * level_gain - 1
            flat[3 * row + 1] = reals[TIME_LEFT, row] * time_gain - 1
            flat[3 * row + 2] = np.float32(1) / np.float32(max(top - level, 1.0))
        return
    shape, rate, exposure_gain = model[PRIOR_SHAPE], model[PRIOR_RATE], 1 / model[MAX_EXPOSURE]
    mean = shape / rate
    for row in range(rows):
        level, exposure = counts[LEVEL, row], reals[EXPOSURE, row]
        out[row, 0] = level * level_gain - 1
        out[row, 1] = reals[TIME_LEFT, row] * time_gain - 1
        out[row, 2] = np.float32(1) / np.float32(max(top - level, 1.0))
        out[row, 3] = min(exposure * exposure_gain, 1.0)
        out[row, 4] = (shape + level) / (shape + level + mean * (rate + exposure))
    if width == 6:
        for row in range(rows):
            out[row, 5] = reals[PER_MACHINE + BASE_RATE, row] / (reals[PER_MACHINE + BASE_RATE, row] + mean)


@compiled
def observe(model: Array, reals: Array, counts: Array, out: Array) -> None:
    _observe(model, reals, counts, out)


@inlined
def _hold_rates(model: Array, reals: Array, counts: Array, idle: Array, actions: Array) -> None:
    """Set each machine's rate and wear, and how long each row holds them."""
    rows, machines = actions.shape
    flat = actions.reshape(-1)
    top, interval, max_rate = int(model[FAILURE_LEVEL]), model[INTERVAL], model[MAX_RATE]
    gain, shift, reacts = model[ACTION_GAIN], model[ACTION_SHIFT], model[REACTS] != 0
    for row in range(rows):
        span = reals[TIME_LEFT, row] - reals[TICK, row] * interval
        reals[SPAN, row] = 0.0 if idle[row] else span
        reals[OUTPUT, row] = 0.0
    for machine in range(machines):
        line = PER_MACHINE + MACHINE_LINES * machine
        if machines == 1:
            for row in range(rows):
                reals[line + RATE, row] = flat[row]
        else:
            for row in range(rows):
                reals[line + RATE, row] = actions[row, machine]
        for row in range(rows):
            rate = min(max(reals[line + RATE, row] * gain + shift, 0.0), 1.0) * max_rate
            rate = 0.0 if idle[row] | (counts[LEVEL + machine, row] >= top) else rate
            reals[line + RATE, row] = rate
            reals[OUTPUT, row] += rate
        _apply_curve(model, int(model[_machine_entry(model, machine) + 2]), reals, line + RATE, line + WEAR, rows)
        for row in range(rows):
            wait = reals[line + BUDGET, row] / (reals[line + BASE_RATE, row] * reals[line + WEAR, row])
            reals[line + WAIT, row] = wait
            reals[SPAN, row] = min(reals[SPAN, row], wait) if reacts else reals[SPAN, row]


@inlined
def _pass_time(model: Array, reals: Array, rows: int) -> None:
    interval = model[INTERVAL]
    _apply_curve(model, int(model[REVENUE]), reals, OUTPUT, REWARD, rows)
    for row in range(rows):
        span, time_left, tick = reals[SPAN, row], reals[TIME_LEFT, row], reals[TICK, row]
        decision = tick * interval
        arrived = (span > 0) & ((span >= time_left - decision) | (time_left - span <= decision))
        reals[TIME_LEFT, row] = decision if arrived else time_left - span
        reals[TICK, row] = tick - 1 if arrived else tick
        reals[REWARD, row] *= span
    if model[PRIOR_SHAPE] > 0:
        for row in range(rows):
            reals[EXPOSURE, row] += reals[PER_MACHINE + WEAR, row] * reals[SPAN, row]


@inlined
def _take_shocks(model: Array, reals: Array, counts: Array, machine: int, rows: int) -> None:
    line, top = PER_MACHINE + MACHINE_LINES * machine, int(model[FAILURE_LEVEL])
    for row in range(rows):
        span = reals[SPAN, row]
        left = reals[line + BUDGET, row] - reals[line + BASE_RATE, row] * reals[line + WEAR, row] * span
        reals[line + BUDGET, row] = 0.0 if reals[line + WAIT, row] == span else left
    queued = np.uint64(0)
    for row in range(rows):
        counts[QUEUE, queued] = row
        queued += np.uint64(reals[line + BUDGET, row] <= 0)
    for place in range(int(queued)):
        hit = np.uint64(counts[QUEUE, place])
        level, budget = counts[LEVEL + machine, hit], reals[line + BUDGET, hit]
        while budget <= 0:
            level += 1
            if level < top:
                budget += luck.exponential(counts[KEY, hit], machine, level)
            else:
                # WAIT now says how long the machine ran before it failed.
                intensity = reals[line + BASE_RATE, hit] * reals[line + WEAR, hit]
                reals[line + WAIT, hit] = reals[SPAN, hit] + budget / intensity
                budget = 1.0
        counts[LEVEL + machine, hit], reals[line + BUDGET, hit] = level, budget


@compiled
def _stop_at_failures(model: Array, reals: Array, counts: Array, rows: int) -> None:
    """Under periodic inspection, take back the output of machines that failed inside the step."""
    machines = int(model[MACHINES])
    ran, rates = np.empty(machines), np.empty(machines)
    for row in range(rows):
        failures = 0
        for machine in range(machines):
            line = PER_MACHINE + MACHINE_LINES * machine
            if counts[LEVEL + machine, row] >= model[FAILURE_LEVEL] and reals[line + RATE, row] > 0:
                place = failures
                while place > 0 and ran[place - 1] > reals[line + WAIT, row]:
                    ran[place], rates[place] = ran[place - 1], rates[place - 1]
                    place -= 1
                ran[place], rates[place] = reals[line + WAIT, row], reals[line + RATE, row]
                failures += 1
        output = reals[OUTPUT, row]
        for place in range(failures):
            rest = reals[SPAN, row] - ran[place]
            reals[REWARD, row] -= rest * curve_at(model, int(model[REVENUE]), output)
            output = max(output - rates[place], 0.0)
            if model[IS_FLEET]:
                reals[REWARD, row] += rest * curve_at(model, int(model[REVENUE]), output)
            else:
                reals[TIME_LEFT, row] = min(reals[TIME_LEFT, row] + rest, model[HORIZON])
                reals[EXPOSURE, row] -= rest * reals[PER_MACHINE + WEAR, row]


@inlined
def _end_episodes(model: Array, reals: Array, counts: Array, ended: Array, restart: bool) -> int:
    last_level = int(model[FAILURE_LEVEL]) + int(model[IS_FLEET])  # A fleet runs on after a failure.
    queued = np.uint64(0)
    for row in range(ended.size):
        counts[QUEUE, queued] = row
        queued += np.uint64((reals[TIME_LEFT, row] <= 0) | (counts[LEVEL, row] >= last_level))
    endings = 0
    for place in range(int(queued)):
        row = counts[QUEUE, place]
        if not ended[row]:
            ended[row] = True
            endings += 1
            reals[REWARD, row] += reals[TIME_LEFT, row] * curve_at(model, int(model[REVENUE]), 0.0)
            for machine in range(int(model[MACHINES])):
                reals[REWARD, row] -= model[COSTS + counts[LEVEL + machine, row]]
        elif restart:
            ended[row] = False
            _next_episode(model, reals, counts, row, False)
    return endings


@compiled
def step(model: Array, reals: Array, counts: Array, ended: Array, actions: Array, out: Array, restart: bool) -> int:
    """Advance each row that has not ended, and write the observations to `out`.

    An ended row begins its next episode if `restart`, and otherwise stands still. Returns the number of
    episodes that ended, or −1, with nothing changed, if a running row's action is not finite.
    """
    rows, machines = actions.shape
    flat = actions.reshape(-1)
    finite = True
    for entry in range(flat.size):
        finite &= abs(flat[entry]) < np.inf
    if not finite:
        for entry in range(flat.size):
            if not (abs(flat[entry]) < np.inf or ended[entry // machines]):
                return -1
    _hold_rates(model, reals, counts, ended, actions)
    _pass_time(model, reals, rows)
    for machine in range(machines):
        _take_shocks(model, reals, counts, machine, rows)
    if not model[REACTS]:
        _stop_at_failures(model, reals, counts, rows)
    endings = _end_episodes(model, reals, counts, ended, restart)
    _observe(model, reals, counts, out)
    return endings
