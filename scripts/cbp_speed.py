"""Measure every speed and memory target, and print a Markdown table. Run it on an idle machine.

Arguments name the `PARTS` to run. Each pair is timed in turn on one thread, and a missing peer is skipped. A ratio
above 1 means that cbp-gym is faster. Ratios near their target can fall on either side of it.

- Episodes are whole runs of the simulator on `CBP-Unknown-v0` with the rate in view, set-up and noise removal included,
  counted in steps of running rows. The peer is gymnax's CartPole under `jit`, `vmap` and `scan`, which does no table
  look-ups and draws no base rates. Only the Oracle and certainty equivalence have this compiled loop.
- The JAX envs and gymnax's CartPole run the same scan, resets included. The jitted PPO is `examples/with_jax.py`.
- `solve` is timed with its caches cleared. LSODA and the finite differences use the same equations in NumPy, at the
  cheapest setting from which on their one value is right to 1e-6.
- An exact `evaluate` includes its checks and a fresh `solve`. Its `attainable` is cached.
- A fleet's general path is the one that any convex or concave curves can take, here on quadratic wear.
- The Bayes optimum at 200 levels has `prior_mean=20`.
- "First time" is with empty caches. `scripts/run` is timed as the `cbp benchmark` that it ends with.
- Ten times a job may cost 12 times, to leave room for caches and the clock.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import chdir
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
if hasattr(os, "sched_setaffinity"):
    CORES = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, CORES[:1])  # JAX and EnvPool start threads of their own.
else:
    CORES = []

import gymnasium as gym
import numpy as np
from scipy.integrate import solve_ivp

import cbp_gym
from cbp_baselines import (
    CertaintyEquivalentPolicy,
    OptimalPolicy,
    OraclePolicy,
    advise,
    evaluate,
    fit,
    optimum,
    solve,
    true_values,
    upper_bound,
)
from cbp_baselines.fleets.exact import FleetSolution
from cbp_baselines.fleets.rhs import general_profit_rule
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import sample_episodes
from cbp_baselines.scoring.sampled.simulation import scoring_batch, simulate
from cbp_baselines.solvers.rates.wear_price import build_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.kernel import advance
from cbp_gym.envs.unwrapping import problem_of

EXAMPLES = Path(__file__).parents[1] / "examples"

Job = Callable[[], object]
Line = tuple[str, str, str]  # What, the figure, the target.


def seconds(*jobs: Job, rounds: int = 7) -> list[float]:
    """Each job's best time, after a warm-up. The jobs take turns, so that a slow spell hits them alike."""
    best = [np.inf] * len(jobs)
    for round_ in range(rounds + 1):
        for place, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            best[place] = min(best[place], time.perf_counter() - started) if round_ else np.inf
    return best


def versus(what: str, ours: Job, peer: Job, target: float, work: float = 1.0, rounds: int = 7) -> Line:
    """`work` is how much our job does for each unit that the peer's does."""
    own, theirs = seconds(ours, peer, rounds=rounds)
    ratio = work * theirs / own
    return what, f"{ratio:.3g}×", f"at least {target:g}×" * (target > 0) + " MISSED" * (ratio < target)


def under(what: str, figure: float, limit: float, unit: str) -> Line:
    return what, f"{figure:.3g}{unit}", f"at most {limit:g}{unit}" + " MISSED" * (figure > limit)


def installed(module: str) -> bool:
    found = importlib.util.find_spec(module) is not None
    if not found:
        print(f"Skipping the peer {module}, which is not installed.", file=sys.stderr)
    return found


def stepping(env: Any, rows: int = 0, steps: int = 500) -> Job:
    """Step with random actions that are drawn beforehand. `rows` is for envs whose space is one row's."""
    env.action_space.seed(0)
    draws = [
        np.array([env.action_space.sample() for _ in range(rows)]) if rows else env.action_space.sample()
        for _ in range(50)
    ]
    actions, resets = draws * (steps // 50), isinstance(env, gym.Env) and not rows
    env.reset()

    def job() -> None:
        for action in actions:
            outcome = env.step(action)
            if resets and (outcome[2] or outcome[3]):
                env.reset()

    return job


def environments() -> Iterator[Line]:
    ours, peer = (stepping(gym.make(env_id), steps=20_000) for env_id in ("CBP-v0", "CartPole-v1"))
    yield versus("Single env / CartPole-v1", ours, peer, 1)
    has_envpool = installed("envpool")
    for rows in (16, 256, 4096):
        ours, unknown, peer = (
            stepping(gym.make_vec(each, rows)) for each in ("CBP-v0", "CBP-Unknown-v0", "CartPole-v1")
        )
        yield versus(f"Vector env / Gymnasium's CartPole, {rows} rows", ours, peer, 14 if rows == 16 else 5)
        if has_envpool:
            import envpool

            pool = envpool.make_gymnasium("CartPole-v1", num_envs=rows, num_threads=1)
            yield versus(f"Vector env / EnvPool's CartPole, {rows} rows", ours, stepping(pool, rows), 5)
        yield versus(f"CBP-Unknown-v0 / CBP-v0, {rows} rows", unknown, ours, 0.5, rounds=15)
        for env_id, target in (("CBP-Context-v0", 0.2), ("CBP-Memory-v0", 0.8), ("CBP-Safe-v0", 0.8)):
            yield versus(
                f"{env_id} / CBP-v0, {rows} rows", stepping(gym.make_vec(env_id, rows)), ours, target, rounds=15
            )
    if installed("stable_baselines3"):
        from stable_baselines3.common.vec_env import DummyVecEnv

        from cbp_agents import make_vec_env

        dummy = DummyVecEnv([partial(gym.make, "CBP-v0")] * 256)
        yield versus(
            "SB3 VecEnv / DummyVecEnv, 256 rows", stepping(make_vec_env("CBP-v0", 256), 256), stepping(dummy, 256), 20
        )


def gymnax_episodes(rows: int, steps: int) -> Job:
    """A scan of CartPole under a rule of the observation, which keeps only the returns."""
    import gymnax
    import jax

    env, parameters = gymnax.make("CartPole-v1")

    def episode(key: Any) -> Any:
        def advance(carry: Any, step_key: Any) -> Any:
            observation, state, total = carry
            observation, state, reward, *_ = env.step(step_key, state, (observation[2] > 0).astype(int), parameters)
            return (observation, state, total + reward), None

        return jax.lax.scan(advance, (*env.reset(key, parameters), 0.0), jax.random.split(key, steps))[0][2]

    run, keys = jax.jit(jax.vmap(episode)), jax.random.split(jax.random.key(0), rows)
    return lambda: run(keys).block_until_ready()


def episodes() -> Iterator[Line]:
    if not installed("gymnax"):
        return
    shown = cbp_gym.make("CBP-Unknown-v0", observe_base_rate=True)
    policies = {
        "the Oracle": (OraclePolicy(shown), 1),
        "certainty equivalence": (CertaintyEquivalentPolicy(shown), 1),
        "the optimal policy, through predict": (OptimalPolicy("CBP-v0"), 0),
    }
    for rows in (256, 4096):
        peer = gymnax_episodes(rows, 200)
        for name, (policy, target) in policies.items():
            adapted = AdaptedPolicy(policy, policy.problem)
            steps = sum(len(episode.time) - 1 for episode in sample_episodes(adapted, rows, 0)[0])
            ours = partial(simulate, adapted, solve(policy.problem), rows, 0)
            yield versus(f"Episodes of {name} / gymnax, {rows} rows", ours, peer, target, steps / (200 * rows), 30)
        yield from episode_profile(OraclePolicy(shown), rows, peer)


def episode_profile(policy: OraclePolicy, rows: int, peer: Job) -> Iterator[Line]:
    """Where the compiled loop's time goes, by running ever more of it."""
    adapted, control = AdaptedPolicy(policy, policy.problem), solve(policy.problem)
    steps = sum(len(episode.time) - 1 for episode in sample_episodes(adapted, rows, 0)[0])

    def set_up(then_step: bool) -> None:
        batch, actions = scoring_batch(policy.problem, rows, 0), np.full((rows, 1), 0.5, np.float32)
        batch.reset()
        control.start_advantages(batch.state())
        while then_step and not batch.ended.all():
            advance(batch.packed, batch.reals, batch.counts, batch.ended, actions, False)

    jobs = partial(set_up, False), partial(set_up, True), partial(simulate, adapted, control, rows, 0)
    *ours, theirs = seconds(*jobs, peer, rounds=30)
    parts = ("set-up and drawing base rates", "the dynamics", "policy and noise removal")
    for part, spent in zip(parts, np.diff([0, *ours]), strict=True):
        yield f"A step of the Oracle, {rows} rows: {part}", f"{1e9 * spent / steps:.0f} ns", ""
    yield f"A step of gymnax, {rows} rows", f"{1e9 * theirs / (200 * rows):.0f} ns", ""


def jax_steps(env: Any, params: Any, rows: int = 4096, steps: int = 200) -> Job:
    """A scan of `step` with random actions and keys that are drawn beforehand, which keeps what a learner needs."""
    import jax

    def run(keys: Any, actions: Any, params: Any) -> Any:
        def advance(states: Any, inputs: Any) -> Any:
            step_rows = jax.vmap(env.step, (0, 0, 0, None))
            observations, states, rewards, terminated, truncated, _ = step_rows(inputs[0], states, inputs[1], params)
            return states, (observations, rewards, terminated | truncated)

        _, states = jax.vmap(env.reset, (0, None))(keys[0], params)
        return jax.lax.scan(advance, states, (keys[1:], actions))

    keys = jax.random.split(jax.random.key(0), (steps + 1, rows))
    actions = jax.vmap(jax.vmap(env.action_space(params).sample))(jax.random.split(jax.random.key(1), (steps, rows)))
    compiled = jax.jit(run)
    return lambda: jax.block_until_ready(compiled(keys, actions, params))


def jax_envs() -> Iterator[Line]:
    if not installed("gymnax"):  # It brings JAX and Optax.
        return
    import gymnax
    import jax

    import cbp_gym.jax

    peer = jax_steps(*gymnax.make("CartPole-v1"))
    for env_id in ("CBP-v0", "CBP-Unknown-v0", "CBP-Fleet-v0", "CBP-Maintenance-v0", "CBP-Market-v0"):
        ours = jax_steps(*cbp_gym.jax.make(env_id))
        yield versus(f"JAX {env_id} / gymnax's CartPole, 4096 rows", ours, peer, target=env_id == "CBP-v0")
    periodic = jax_steps(*cbp_gym.jax.make("CBP-v0", react_to_shocks=False))
    yield versus("JAX CBP-v0 with periodic inspection / gymnax's CartPole, 4096 rows", periodic, peer, 0)

    sys.path.append(os.fspath(EXAMPLES))
    ppo = importlib.import_module("with_jax")
    for seed in range(3):
        jax.clear_caches()  # So that each seed compiles
        started = time.process_time()
        _, agent = jax.block_until_ready(ppo.train(jax.random.key(seed)))
        yield under(f"Compile and train the jitted PPO, seed {seed}", time.process_time() - started, 25, " CPU-s")
        yield under("Its gap on CBP-v0", ppo.score(agent).gap, 0.15, "%")


def hjb_rhs(env_id: str) -> tuple[Callable[[float, Array], Array], Array]:
    """The HJB equation in NumPy, with the closed form for the best rate, and its start."""
    problem: Any = problem_of(env_id)
    revenue, wear, top, base_rate = (
        problem.revenue.power,
        problem.wear[0].power,
        problem.max_rate,
        problem.base_rates[0],
    )

    def rhs(_: float, values: Array) -> Array:
        price, out = base_rate * (values[:-1] - values[1:]), np.zeros(values.size)
        if revenue >= wear:
            out[:-1] = np.maximum(top**revenue - price * top**wear, 0)
        else:
            rate = np.minimum((revenue / wear / np.maximum(price, 1e-12)) ** (1 / (wear - revenue)), top)
            out[:-1] = rate**revenue - price * rate**wear
        return out

    return rhs, -np.array(problem.costs)


def lsoda(rhs: Any, start: Array, horizon: float, tolerance: float) -> float:
    return float(solve_ivp(rhs, (0, horizon), start, "LSODA", rtol=tolerance, atol=tolerance).y[0, -1])


def finite_differences(rhs: Any, start: Array, horizon: float, steps: int) -> float:
    """The paper's explicit steps at two sizes, extrapolated."""
    ends = []
    for count in (steps, 2 * steps):
        values = start.copy()
        for _ in range(count):
            values += horizon / count * rhs(0, values)
        ends.append(values[0])
    return float(2 * ends[1] - ends[0])


def uncached(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    optimum._cached_optimum.cache_clear()
    build_frontier.cache_clear()
    return function(*arguments, **options)


def ten_solves(env_id: str) -> None:
    for _ in range(10):
        uncached(solve, env_id)


def solvers() -> Iterator[Line]:
    """Each peer gets the cheapest setting from which on its value is right to 1e-6."""
    for env_id in ("CBP-v0", "CBP-BangBang-v0", "CBP-Base-v0"):
        truth, terms = solve(env_id, tolerance=1e-9).value, (*hjb_rhs(env_id), problem_of(env_id).horizon)
        peers: list[tuple[str, Any, Any, int]] = [
            ("LSODA", lsoda, 10 ** -np.arange(5, 11, 0.5), 15),
            ("finite differences", finite_differences, [round(250 * 2 ** (k / 2)) for k in range(16)], 100),
        ]
        for name, method, settings, target in peers:
            wrong = [place for place, setting in enumerate(settings) if abs(method(*terms, setting) - truth) > 1e-6]
            peer = partial(method, *terms, settings[max(wrong, default=-1) + 1])
            yield versus(f"solve / {name}, {env_id}", partial(ten_solves, env_id), peer, target, 10, rounds=15)
    peer = partial(lsoda, *hjb_rhs("CBP-v0"), problem_of("CBP-v0").horizon, 1e-7)
    yield versus("solve / LSODA at a tolerance of 1e-7, CBP-v0", partial(ten_solves, "CBP-v0"), peer, 15, 10, rounds=15)
    yield under("solve, CBP-Unknown-v0", seconds(partial(uncached, solve, "CBP-Unknown-v0"), rounds=1)[0], 2, " s")
    job = partial(uncached, solve, cbp_gym.make("CBP-Unknown-v0", failure_level=200, prior_mean=20))
    yield under("solve, Bayes optimum at 200 levels", seconds(job, rounds=1)[0], 3, " s")
    yield under("Memory of that solve", peak_bytes(job) / 1e9, 0.3, " GB")


class Cost(NamedTuple):
    """Of a command, start-up included. `cpu_seconds` counts its worker processes too."""

    seconds: float
    cpu_seconds: float
    peak_bytes: float


def cost_of(*arguments: str, compiles: bool = False, cores: int = 1) -> Cost:
    """Run `cbp` with no stored optima of the user's, and if it `compiles`, with an empty cache of kernels too."""
    command = [sys.executable, "-m", "cbp_cli", *arguments, "--json"]
    on_cores = partial(os.sched_setaffinity, 0, CORES[:cores]) if CORES else None
    with tempfile.TemporaryDirectory() as cache:
        variables = {"CBP_CACHE_DIR": cache} | ({"NUMBA_CACHE_DIR": cache} if compiles else {})
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | variables, preexec_fn=on_cores)
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - started
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    return Cost(elapsed, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def solve_in_a_process(*arguments: str) -> tuple[float, float]:
    """The CPU seconds and the peak resident bytes of `cbp solve`."""
    cost = cost_of("solve", *arguments)
    return cost.cpu_seconds, cost.peak_bytes


def fleets() -> Iterator[Line]:
    two = partial(uncached, solve, "CBP-FleetAsym-v0", tolerance=1e-4)
    yield under("solve to 0.0001, two machines", seconds(two, rounds=1)[0], 0.5, " s")

    four: Any = problem_of(cbp_gym.make("CBP-Fleet-v0", base_rates=[0.5, 1, 1.5, 2], demand=3))
    general = partial(FleetSolution, four, 1e-3, general_profit_rule(four, 1e-6 / four.horizon))
    yield versus("Four different machines, tuned path / general path", partial(uncached, solve, four), general, 10)
    general_a_level = seconds(general, rounds=1)[0] / 11**4

    concave = cbp_gym.make("CBP-Fleet-v0", base_rates=[1] * 4, demand=2.5, wear={"power": 0.5})
    job = partial(uncached, solve, concave)
    yield under("solve, four identical machines with concave wear", seconds(job, rounds=1)[0], 10, " s")

    for machines, joint_levels, limit in ((8, 1001**2, 20), (10, 3003**2, 180)):
        fleet = ["--set", f"base_rates={[1.5, 0.5] * (machines // 2)}", "--set", f"demand={0.75 * machines}"]
        solve_in_a_process("CBP-Fleet10-v0", *fleet, "--set", "failure_level=7")  # It compiles for each size of fleet.
        cpu_seconds, memory = solve_in_a_process("CBP-Fleet10-v0", *fleet)
        yield under(f"cbp solve, CBP-Fleet10-v0 with {machines} machines", cpu_seconds, limit, " CPU-s")
        yield under("Memory of that process", memory / 1e9, 4, " GB")
        ratio = general_a_level / (cpu_seconds / joint_levels)
        yield "A joint level of that / of the general path on four machines", f"{ratio:.3g}×", ""

    upper_bound("CBP-Fleet10-v0")
    started = time.perf_counter()
    upper_bound(cbp_gym.make("CBP-Fleet10-v0", base_rates=np.linspace(0.5, 1.5, 1000), demand=750))
    yield under("upper_bound, 1,000 different machines", time.perf_counter() - started, 60, " s")


def scoring() -> Iterator[Line]:
    if installed("stable_baselines3"):
        from stable_baselines3.common.evaluation import evaluate_policy
        from stable_baselines3.common.monitor import Monitor

        from cbp_agents import pretrained

        model = pretrained("ppo", "CBP-v0")
        peer = partial(evaluate_policy, model, Monitor(gym.make("CBP-v0")), 1000)
        yield versus(
            "Exact evaluate / evaluate_policy, 1,000 episodes",
            partial(uncached, evaluate, model, "CBP-v0"),
            peer,
            200,
            rounds=2,
        )
        for kind, deterministic in (("deterministic", True), ("sampling", False)):
            valuing = partial(true_values, "CBP-v0", model, deterministic=deterministic)
            yield under(f"true_values, {kind} PPO", seconds(valuing, rounds=3)[0], 1, " s")
        truth = true_values("CBP-v0", model)
        states, weights = truth.visits()
        random = np.random.default_rng(0)
        asked = random.choice(states, 10**6, p=weights / weights.sum())
        queries = partial(truth.q, asked, random.uniform(-1, 1, (len(asked), 1)))
        yield under("A million queries of q", seconds(queries, rounds=3)[0], 1, " s")
        simulated = true_values("CBP-Unknown-v0", pretrained("ppo", "CBP-Unknown-v0"))
        queries = partial(simulated.v, gym.make_vec("CBP-Unknown-v0", 1000, random_start=1).reset(seed=0)[0])
        yield under("1,000 queries of v, PPO on CBP-Unknown-v0", seconds(queries, rounds=1)[0], 15, " s")
        yield under("Their largest standard error", simulated.error, 0.02, "")
        contexts = cbp_gym.make("CBP-Context-v0", contexts="test")
        for name, policy in (("PPO", pretrained("ppo", "CBP-Context-v0")), ("OptimalPolicy", OptimalPolicy(contexts))):
            job = partial(uncached, evaluate, policy, contexts)
            yield under(f"Exact evaluate, 200 contexts, {name}", seconds(job, rounds=1)[0], 10, " s")


def advice() -> Iterator[Line]:
    """From new, at the most levels that a fit gives. The first case is a plant's fit, and the second is far harder."""
    fitted = {"prior_mean": 0.04, "prior_cv": 0.25, "wear": {"power": 1}}
    costs = {"preventive_cost": 500, "corrective_cost": 20_000}
    uncertain = {"prior_mean": 0.06, "prior_cv": 1, "wear": {"power": 3}, **costs}
    for name, arguments in (("a narrow prior", fitted), ("a wide prior", uncertain)):
        env = cbp_gym.make("CBP-Unknown-v0", failure_level=200, horizon=4000, **arguments)
        for monitoring, inspect_every in (("continuous", 0), ("16 readings", 250), ("4,000 readings", 1)):
            job = partial(uncached, advise, env, wear=0, time_left=4000, inspect_every=inspect_every)
            yield under(f"advise, 200 levels, {name}, {monitoring}", seconds(job, rounds=1)[0], 5, " s")


@dataclass(frozen=True)
class Plant(cbp_gym.System):
    """Wear, heat and a market, with a switch that takes back some wear. It has `levels` × 100 states."""

    levels: int = 1000
    n_switches = 1

    def starts(self) -> Iterator[tuple[float, Any]]:
        yield 1.0, (0, 0, 0)

    def shocks(self, state: Any, machine: int) -> Iterator[tuple[float, Any]]:
        level, heat, market = state
        if not self.has_failed(state, machine):
            yield 2 + 0.3 * heat, (level + 1, heat, market)
        if heat < 9:
            yield 0.6, (level, heat + 1, market)

    def events(self, state: Any) -> Iterator[tuple[float, Any]]:
        level, heat, market = state
        if heat:
            yield 0.5, (level, heat - 1, market)
        yield 0.4, (level, heat, (market + 1) % 10)

    def switch(self, state: Any, on: tuple[bool, ...]) -> tuple[float, Any]:
        level, heat, market = state
        return (0.9, (max(level - 2, 0), heat, market)) if on[0] else (0.0, state)

    def price(self, state: Any) -> float:
        return float(1 + state[2] / 10)

    def has_failed(self, state: Any, machine: int) -> bool:
        return bool(state[0] == self.levels - 1)

    def final_cost(self, state: Any) -> float:
        return float(1 + 0.2 * state[0])

    def observe(self, state: Any) -> dict[str, float]:
        return {"level": state[0] / self.levels, "heat": state[1] / 10, "market": state[2] / 10}


cbp_gym.register("Plant-v0", Plant)


def declared() -> Iterator[Line]:
    sys.path.append(os.fspath(EXAMPLES))
    pump = "pump:Pump-v0"
    yield under("solve, the pump", seconds(partial(uncached, solve, pump))[0], 0.1, " s")
    if installed("stable_baselines3"):
        from cbp_agents import train

        scoring_ppo = partial(uncached, evaluate, train("ppo", pump, steps=500_000), pump)
        yield under("Exact evaluate, PPO on the pump", seconds(scoring_ppo, rounds=3)[0], 1, " s")
    ours, peer = (stepping(gym.make_vec(name, 256)) for name in ("Pump-v0", "CBP-v0"))
    yield versus("The pump's vector env / CBP-v0's, 256 rows", ours, peer, 1 / 3)

    solve(cbp_gym.make("Plant-v0", levels=2))  # Which compiles
    with chdir(Path(__file__).parent):  # The command finds this module in its folder.
        cpu_seconds, memory = solve_in_a_process("cbp_speed:Plant-v0", "--tolerance", "1e-3")
    yield under("Declare and solve 100,000 states", cpu_seconds, 15, " CPU-s")
    yield under("Memory of that", memory / 1e9, 1, " GB")


def maintenance() -> Iterator[Line]:
    for name in ("Maintenance", "FleetMaintenance", "Market", "Shocks"):
        env_id = f"CBP-{name}-v0"
        yield under(f"solve, {env_id}", seconds(partial(uncached, solve, env_id))[0], 0.5, " s")
        if installed("stable_baselines3"):
            from cbp_agents import pretrained

            scoring_ppo = partial(uncached, evaluate, pretrained("ppo", env_id), env_id)
            target = 10 if name == "FleetMaintenance" else 2
            yield under(f"Exact evaluate, PPO on {env_id}", seconds(scoring_ppo, rounds=3)[0], target, " s")


def noisy() -> Iterator[Line]:
    """A horizon that is a hair longer keeps the shipped bracket from being used."""
    for width, tolerance, target in (("1%", "0.036", 10), ("0.1%", "0.0036", 180)):
        solving = partial(solve_in_a_process, "CBP-Noisy-v0", "--set", "horizon=15.000001", "--tolerance", tolerance)
        cpu_seconds, memory = min(solving(), solving())  # The first may compile.
        yield under(f"A bracket of {width}, CBP-Noisy-v0", cpu_seconds, target, " CPU-s")
    yield under("Memory of that", memory / 1e9, 2, " GB")


def start_up() -> Iterator[Line]:
    def python(*arguments: str, **variables: str) -> Job:
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | variables
        )

    ours, peer = seconds(python("-c", "import cbp_gym"), python("-c", "import gymnasium"), rounds=15)
    yield under("import cbp_gym / import gymnasium", ours / peer, 1.2, "×")
    yield under("cbp --help", seconds(python("-m", "cbp_cli", "--help"))[0], 0.5, " s")
    with tempfile.TemporaryDirectory() as cache:
        job = python("-m", "cbp_cli", "solve", "CBP-v0", "--json", NUMBA_CACHE_DIR=cache)
        started = time.perf_counter()
        job()
        yield under("cbp solve CBP-v0 --json, first time", time.perf_counter() - started, 15, " s")
        yield under("cbp solve CBP-v0 --json, warm", seconds(job, rounds=3)[0], 2, " s")
    yield under("cbp list, first time", cost_of("list", compiles=True).seconds, 2, " s")
    if installed("stable_baselines3"):
        with tempfile.TemporaryDirectory() as out:
            shipped = cost_of("benchmark", "CBP-v0", "--pretrained", "--out", out, compiles=True)
            yield under("cbp benchmark CBP-v0 --pretrained, first time", shipped.cpu_seconds, 25, " CPU-s")
            training = cost_of("benchmark", "--jobs", "2", "--out", out, compiles=True, cores=2)
            yield under("scripts/run after its install, first time, on two cores", training.seconds, 110, " s")


def peak_bytes(job: Job) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> Iterator[Line]:
    """Time and peak memory at ten times the size. A limit of 12 leaves room for caches and the clock."""

    def exact_score(**arguments: int) -> Job:
        env = cbp_gym.make("CBP-v0", **arguments)
        return lambda: uncached(evaluate, OptimalPolicy(env), env)

    def fleet_step(size: int) -> Job:
        return stepping(gym.make("CBP-Fleet10-v0", base_rates=[1.5, 0.5] * (size // 2), demand=0.75 * size), steps=2000)

    def fitting(rows: int) -> Job:
        path = f"{folder}/{rows}.csv"
        simulate_log(units=rows // 20, prior_cv=0.3).round(4).to_csv(path, index=False)
        return partial(fit, path, failure_at=0.4)

    cases: list[tuple[str, Callable[[int], Job], int]] = [
        ("levels, solve and exact score", lambda n: exact_score(failure_level=n), 20),
        ("intervals, exact score", lambda n: exact_score(n_intervals=n), 300),
        ("rows, vector env", lambda n: stepping(gym.make_vec("CBP-v0", n)), 256),
        (
            "episodes, simulated score",
            lambda n: partial(evaluate, OptimalPolicy("CBP-v0"), "CBP-v0", method="simulation", episodes=n),
            20_000,
        ),
        ("machines, step", fleet_step, 10),
        ("machines, step", fleet_step, 100),
        ("rows of a log, fit", fitting, 100_000),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for what, make, size in cases:
            small, large = make(size), make(10 * size)
            short, long = seconds(small, large, rounds=2 if make is fitting else 5)
            peak = peak_bytes(large)
            yield under(f"Time at 10× {size:,} {what}", long / short, 12, "×")
            yield under(f"Memory at 10× {size:,} {what}", peak / peak_bytes(small), 12, "×")
    yield under("fit, a million rows", long, 30, " s")
    yield under("Memory of that fit", peak / 1e9, 2, " GB")


PARTS = {
    part.__name__: part
    for part in (
        environments,
        episodes,
        jax_envs,
        solvers,
        fleets,
        scoring,
        declared,
        maintenance,
        noisy,
        advice,
        start_up,
        scaling,
    )
}

if __name__ == "__main__":
    if unknown_parts := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown_parts.pop()!r}. Choose from: {', '.join(PARTS)}.")
    print("| What | Measured | Target |\n|---|---|---|")
    for part_name in sys.argv[1:] or PARTS:
        for line in PARTS[part_name]():
            print(f"| {' | '.join(line)} |", flush=True)
