"""What a program written against a release may use. A later release may add to these lists, and never take away."""

import importlib
import inspect
import pkgutil
from pathlib import Path

import gymnasium as gym
import pytest
import typer.main

import cbp_agents
import cbp_baselines
import cbp_cli
import cbp_gym
from cbp_baselines.plant.made_up_log import simulate_log

UNKNOWN = "CBP-Unknown-v0"
FLEET = "CBP-Fleet-v0"
CONTEXT = "CBP-Context-v0"

# Each release lists only what it added or extended. `...` stands for any default.
CALLS = {}
CALLS["0.1"] = {
    "cbp_gym:make": "id_or_path, **arguments",
    "cbp_gym:parallel_env": "id='CBP-Fleet-v0', **arguments",
    "cbp_baselines:Advice": (
        "rate, level, expected_profit, failure_probability, fixed_rate, fixed_profit, gain, posterior_mean, "
        "extrapolated, defaults, units, warnings"
    ),
    "cbp_baselines:CertaintyEquivalentPolicy": "env, reoptimizations=4",
    "cbp_baselines:Fit": (
        "wear_power, wear_power_interval, base_rate, base_rate_interval, shock_size, shock_size_interval, prior_cv, "
        "prior_cv_interval, reading_noise, reading_noise_interval, failure_level, failure_at, rates_seen, trend_z, "
        "units, rows_read, time_unit, left_out, kept, defaults, warnings, scenario, rows"
    ),
    "cbp_baselines:FixedRatePolicy": "env, rate=None",
    "cbp_baselines:Interval": (
        "horizon, profit_rate, sequential_horizon, sequential_profit_rate, note, horizons, profit_rates"
    ),
    "cbp_baselines:OptimalPolicy": "env",
    "cbp_baselines:OraclePolicy": "env",
    "cbp_baselines:PricePolicy": "env",
    "cbp_baselines:RegretMap": "regret, excess_rate, time_spent, time_left, method",
    "cbp_baselines:RulePolicy": "env, rule",
    "cbp_baselines:Score": (
        "value, error, method, optimum, optimum_is_bound, regret, gap, skill, failure_probability, revenue, cost, "
        "episodes=None, oracle=None, oracle_gap=None"
    ),
    "cbp_baselines:Solution": "",
    "cbp_baselines:advise": "env, *, wear=None, time_left, log=None, unit_name=None, **log_format",
    "cbp_baselines:best_interval": "env",
    "cbp_baselines:evaluate": "policy, env, *, method='auto', episodes=None, seed=0",
    "cbp_baselines:fit": (
        "log, *, time='time', rate='rate', wear='wear', unit='unit', failure_at, arguments=None, dates=None, "
        "decimal=None, time_unit=None, sheet=None"
    ),
    "cbp_baselines:regret_map": "policy, env, *, method='auto', episodes=None, seed=0",
    "cbp_baselines:solve": "env, *, tolerance=None",
    "cbp_baselines:sweep": "function, grid, *, out=None, jobs=1, scheduler=None",
    "cbp_baselines:upper_bound": "env",
    "cbp_agents:load": "folder",
    "cbp_agents:make_vec_env": "env, n_envs, seed=0",
    "cbp_agents:pretrained": "algo, env_id",
    "cbp_agents:save": "model, folder",
    "cbp_agents:train": (
        "algo, env, *, steps=None, seed=0, n_envs=None, random_start=None, log_dir=None, callback=None, **sb3_arguments"
    ),
    "cbp_cli:main": "",
}
CALLS["0.2"] = {
    "cbp_baselines:Advice": (
        "rate, level, expected_profit, failure_probability, fixed_rate, fixed_profit, gain, posterior_mean, "
        "extrapolated, defaults, units, warnings, trusted=True, monitoring='continuous', inspect_every=0.0, "
        "reading=None, has_failed=False, next_reading=None, risk_before_next_reading=None, risk_at_max_rate=None, "
        "remaining_life=None, gain_over_alarm=None, alarm_rate=None, alarm_reading=None, guesses=..., "
        "max_failure_probability=None"
    ),
    "cbp_baselines:Fit": (
        "wear_power, wear_power_interval, base_rate, base_rate_interval, shock_size, shock_size_interval, prior_cv, "
        "prior_cv_interval, reading_noise, reading_noise_interval, failure_level, failure_at, rates_seen, trend_z, "
        "units, rows_read, time_unit, left_out, kept, defaults, warnings, scenario, rows, new_at=0.0, wear_scale=(), "
        "usual_rate=1.0, life_quantiles=(), lives_seen=(), failures_predicted=0.0, failures_seen=0, "
        "backtest_readings=0, backtest_inside=0, inspect_every=None, trusted=True, guesses=..."
    ),
    "cbp_baselines:Interval": (
        "horizon, profit_rate, sequential_horizon, sequential_profit_rate, note, horizons, profit_rates, "
        "first_rate=None, monitoring='continuous', inspect_every=0.0, trusted=True, warnings=..., defaults=..."
    ),
    "cbp_baselines:Score": (
        "value, error, method, optimum, optimum_is_bound, regret, gap, skill, failure_probability, revenue, cost, "
        "episodes=None, oracle=None, oracle_gap=None, attainable=None, attainable_gap=None, feasible=None"
    ),
    "cbp_baselines:TrueValues": "problem, tables, policy, gamma",
    "cbp_baselines:UnitAdvice": "unit, advice, error=None",
    "cbp_baselines:advise": "env, *, wear=None, time_left, log=None, unit_name=None, inspect_every=None, **log_format",
    "cbp_baselines:advise_all": "env, *, log, time_left, inspect_every=None, progress=None, **log_format",
    "cbp_baselines:best_interval": "env, *, inspect_every=None",
    "cbp_baselines:evaluate": "policy, env, *, method='auto', episodes=None, seed=0, deterministic=True",
    "cbp_baselines:fit": (
        "log, *, time='time', rate='rate', wear='wear', unit='unit', failure_at, arguments=None, dates=None, "
        "decimal=None, time_unit=None, sheet=None, new_at=None, starts_new=False, wide=False, rate_means=None, "
        "replacements='guess', where=None"
    ),
    "cbp_baselines:operator_card": "env, *, time_left=None, inspect_every=None, title=''",
    "cbp_baselines:regret_map": "policy, env, *, method='auto', episodes=None, seed=0, deterministic=True",
    "cbp_baselines:true_values": "env, policy=None, *, gamma=1.0, deterministic=True",
    "cbp_agents:Comparison": "runs, curves",
    "cbp_agents:Task": "env_id='CBP-v0', seed=0, steps=1000000, *, scenario=None",
    "cbp_agents:compare": "learners, envs='CBP-v0', *, seeds=5, steps=1000000, out=None, jobs=1, scheduler=None",
}
# Not public, but named by stored specs, rl-zoo3's configs and the pickles in Stable-Baselines3's own files.
VECTOR_ENV = "num_envs=1, autoreset_mode=gym.vector.AutoresetMode.NEXT_STEP, render_mode=None, **arguments"
STORED_PATHS = {}
STORED_PATHS["0.1"] = {
    "cbp_gym.envs.single:KnownRateEnv": "render_mode=None, **arguments",
    "cbp_gym.envs.single:UnknownRateEnv": "render_mode=None, **arguments",
    "cbp_gym.envs.single:FleetEnv": "render_mode=None, **arguments",
    "cbp_gym.envs.vector:KnownRateVectorEnv": VECTOR_ENV,
    "cbp_gym.envs.vector:UnknownRateVectorEnv": VECTOR_ENV,
    "cbp_gym.envs.vector:FleetVectorEnv": VECTOR_ENV,
    "cbp_agents.learning.vec_env:LearnerView": "venv, reward_scale, reach",
    "cbp_agents.learning.schedules:FallingNoise": "start, end",
    "cbp_agents.learning.schedules:FallingRate": "start",
    "cbp_agents.learning.networks:FleetPPOPolicy": "observation_space, action_space, lr_schedule",
    "cbp_agents.learning.networks:FleetSACPolicy": "observation_space, action_space, lr_schedule",
}
STORED_PATHS["0.2"] = {
    "cbp_gym.envs.single:ContextEnv": "render_mode=None, **arguments",
    "cbp_gym.envs.single:MemoryEnv": "render_mode=None, **arguments",
    "cbp_gym.envs.vector:ContextVectorEnv": VECTOR_ENV,
    "cbp_gym.envs.vector:MemoryVectorEnv": VECTOR_ENV,
    "cbp_agents.learning.aids:TrainingAids": "reward_scale, random_start=0.0",
    "cbp_agents.learning.lagrange:LagrangeMultiplier": "value=None",
    "cbp_agents.learning.vec_env:LearnerView": "venv, reward_scale=None, reach=1.0",
    "cbp_agents.learning.widened_box:WidenedBox": "of_env, stretch",
    # What a user's own variant calls
    "cbp_gym.registry:register_id": "env_id, entry_point, vector_entry_point, **arguments",
    "cbp_baselines.theory:register_theory": "variant, theory, with_risk_cap=None",
    "cbp_baselines.theory:Theory": (
        "optimum, best_fixed_rate, exact_score, references, tolerance=0.001, bound=None, exact_obstacle=None, "
        "fixed_rate_score=None, periodic_rates=None, sequential_interval=None, plan=None, optimum_name=..., "
        "map_caption='', attainable=None, schedule=None, inspected_values=None, periodic_optimum=None, is_slow=None, "
        "played_optimum=None"
    ),
}
# What release 0.2's recipe for a new variant imports besides
RECIPE = {
    "cbp_baselines.scoring.exact": "grid_score",
    "cbp_baselines.solvers.known": "KnownRateSolution",
    "cbp_baselines.theories.known_rate": "best_fixed_rate",
    "cbp_gym.envs.single": "ProductionEnv",
    "cbp_gym.envs.vector": "ProductionVectorEnv",
    "cbp_gym.model.arguments": "Argument",
    "cbp_gym.model.sensor": "Layout",
    "cbp_gym.variants.entries": "shared_scales",
    "cbp_gym.variants.known_rate": "MACHINE_ENTRIES KnownRate decode_machine write_machine",
}
MODULES = Path(__file__).parents[1] / "data" / "release_0.2" / "modules.txt"

# Each member without an underscore: a method with its parameters, or an attribute.
ENV = "action_space metadata observation_names observation_space problem render() render_mode "
GYMNASIUM_ENV = ENV + "reset(*,seed=None,options=None) spec variant "
SOLUTION = (
    "error head_starts(state) is_bound problem rate(level,time_left,exposure=None,base_rate=None) rates(state) "
    "shock_costs(state) value value_at(level,time_left,exposure=None,base_rate=None) values(state) "
)
POLICY = "name predict(observation,state=None,episode_start=None,deterministic=True) problem rates(state) "
PROBLEM = (
    "base_rates costs decode(observations) defaults() failure_level foreign_arguments has_two_costs "
    "hazard(state,wear,duration) horizon idle_revenue in_continuous_time interval machines max_rate money n_intervals "
    "n_rates next_decision(time_left) observation_names own_defaults parse(arguments) random_start react_to_shocks "
    "revenue to_arguments() top_intensity wear wear_at(rates) "
)
MEMBERS = {}
MEMBERS["0.1"] = {
    "env": (lambda: gym.make("CBP-v0").unwrapped, GYMNASIUM_ENV + "pose(problem) step(action)"),
    "vector env": (
        lambda: gym.make_vec("CBP-v0", 2),
        GYMNASIUM_ENV + "autoreset_mode num_envs single_action_space single_observation_space step(actions)",
    ),
    "SB3 adapter": (
        lambda: cbp_agents.make_vec_env("CBP-v0", 2),
        ENV + "close() env_is_wrapped(wrapper_class,indices=None) env_method(method_name,*args,indices=None,**kwargs) "
        "get_attr(attr_name,indices=None) get_images() num_envs reset() reset_infos "
        "set_attr(attr_name,value,indices=None) step_async(actions) step_wait()",
    ),
    "parallel env": (
        cbp_gym.parallel_env,
        "action_space(agent) action_spaces agents close() metadata observation_space(agent) observation_spaces "
        "possible_agents problem render() render_mode reset(seed=None,options=None) state() state_space step(actions)",
    ),
    "known-rate solution": (lambda: cbp_baselines.solve("CBP-v0"), SOLUTION + "frontier trajectory"),
    "Bayes solution": (lambda: cbp_baselines.solve(UNKNOWN), SOLUTION),
    "Oracle's solution": (lambda: cbp_baselines.solve(gym.make(UNKNOWN, observe_base_rate=True)), SOLUTION),
    "fleet's solution": (lambda: cbp_baselines.solve(FLEET), SOLUTION),
    "optimal policy": (lambda: cbp_baselines.OptimalPolicy("CBP-v0"), POLICY),
    "fixed rate": (lambda: cbp_baselines.FixedRatePolicy("CBP-v0"), POLICY + "outcome(problem=None) rate"),
    "outcome": (
        lambda: cbp_baselines.FixedRatePolicy("CBP-v0").outcome(),
        "cost error failure_probability revenue value",
    ),
    "certainty equivalence": (
        lambda: cbp_baselines.CertaintyEquivalentPolicy(UNKNOWN),
        POLICY + "phases reoptimizations table",
    ),
    "Oracle": (lambda: cbp_baselines.OraclePolicy(UNKNOWN), POLICY + "phases table"),
    "price policy": (lambda: cbp_baselines.PricePolicy(FLEET), POLICY + "chosen falls_back"),
    "rule": (lambda: cbp_baselines.RulePolicy("CBP-v0", min), POLICY + "rule"),
    "score": (lambda: cbp_baselines.Score, "to_dict(self)"),
    "advice": (lambda: cbp_baselines.Advice, "to_dict(self)"),
    "interval": (lambda: cbp_baselines.Interval, "to_dict(self)"),
    "regret map": (lambda: cbp_baselines.RegretMap, "total"),
    "fit": (
        lambda: cbp_baselines.fit(simulate_log(), failure_at=0.4),
        "save(path,*,overwrite=False) to_dict() units_differ",
    ),
    "scenario": (
        lambda: cbp_gym.make("CBP-v0").unwrapped.scenario,
        "arguments fit id plain_arguments problem to_toml() units with_arguments(arguments)",
    ),
    "known-rate problem": (lambda: gym.make("CBP-v0").unwrapped.problem, PROBLEM),
    "unknown-rate problem": (
        lambda: gym.make(UNKNOWN).unwrapped.problem,
        PROBLEM + "max_exposure observe_base_rate posterior_mean(level,exposure) prior_cv prior_mean prior_rate "
        "prior_shape with_known_rate(base_rate)",
    ),
    "fleet's problem": (
        lambda: gym.make(FLEET).unwrapped.problem,
        PROBLEM + "bonus demand kinds penalty subfleet(machines)",
    ),
}
ADJUSTABLE = (
    "corrective_cost failure_level horizon maintenance_cost max_rate n_intervals n_rates preventive_cost random_start "
    "react_to_shocks set_arguments(**arguments) wear "
)
ADJUSTABLE_MACHINE = ADJUSTABLE + "base_rate max_failure_probability revenue "
WITH_CONTEXT = (
    "multiplier rate(level,time_left,exposure=None,base_rate=None,context=None) "
    "value_at(level,time_left,exposure=None,base_rate=None,context=None) "
)
CHOICES = (
    "all_arguments() base_rates_in(state) contexts ends_at_failure failure_levels(state) has_failed(state) "
    "held_out_arguments in_context(number) last_running_level layout machine_shape maintenance_costs(state) "
    "max_failure_probability most_steps observation_meanings own_arguments prior profit_scale sampling_arguments "
    "sensor shared_demand shows_drawn_rate usual_state(level,time_left) with_arguments(arguments) "
    "with_defaults(arguments) with_drawn_rate_shown() "
)
ADDED_MEMBERS = {
    "env": ADJUSTABLE_MACHINE,
    "vector env": ADJUSTABLE_MACHINE + "call(name,*args,**kwargs) get_attr(name) set_attr(name,values)",
    "SB3 adapter": ADJUSTABLE_MACHINE + "contexts",
    "parallel env": ADJUSTABLE + "base_rates bonus demand np_random np_random_seed penalty",
    "known-rate solution": WITH_CONTEXT,
    "Bayes solution": WITH_CONTEXT + "failure_probability()",
    "Oracle's solution": WITH_CONTEXT,
    "fleet's solution": WITH_CONTEXT,
    "outcome": "risk_error",
    "fit": "scale",
    "scenario": "inspect_every",
    "known-rate problem": CHOICES,
    "unknown-rate problem": CHOICES,
    "fleet's problem": CHOICES,
}
MEMBERS["0.2"] = {kind: (MEMBERS["0.1"][kind][0], members) for kind, members in ADDED_MEMBERS.items()} | {
    "env of contexts": (lambda: gym.make(CONTEXT).unwrapped, ADJUSTABLE + "base_rate contexts n_contexts revenue vary"),
    "problem of contexts": (
        lambda: gym.make(CONTEXT).unwrapped.problem,
        PROBLEM + CHOICES + "all_machines context_entries failure_levels_by_context list_name list_text n_contexts "
        "ranges values varied",
    ),
    "hidden level's problem": (lambda: gym.make("CBP-Memory-v0").unwrapped.problem, PROBLEM + CHOICES),
    "capped solution": (
        lambda: cbp_baselines.solve("CBP-Safe-v0"),
        SOLUTION + WITH_CONTEXT + "failure_probability slows_down_at",
    ),
    "contexts' solution": (
        lambda: cbp_baselines.solve(gym.make(CONTEXT, n_contexts=2)),
        SOLUTION + WITH_CONTEXT + "solutions",
    ),
    "true values": (
        lambda: cbp_baselines.true_values(gym.make("CBP-v0", react_to_shocks=False)),
        "error gamma q(observations,actions) v(observations) visits()",
    ),
    "unit's advice": (lambda: cbp_baselines.UnitAdvice, "to_dict(self)"),
    "task": (
        cbp_agents.Task,
        "env_id make(*,random_start=None) make_vec(num_envs,*,random_start=None,autoreset_mode='NextStep') "
        "report(policy) seed steps steps_taken",
    ),
    "comparison": (
        lambda: cbp_agents.Comparison,
        "counted_runs ids learners summary(self) to_latex(self) to_rliable(self)",
    ),
}

# A name without dashes is an argument. `!` marks what is required, and `=` a default.
LOG_FLAGS = "--time --rate --unit --dates --decimal --sheet --set --out --json"
COMMANDS = {}
COMMANDS["0.1"] = {
    "benchmark": "env=CBP-v0 --algo --seed=0 --seeds=1 --steps --pretrained --policy --set --out --json",
    "list": "--json",
    "solve": "env! --set --tolerance --out --json",
    "train": "env! --algo=ppo --seed=0 --steps --set --out --json",
    "evaluate": "env! policy! --method=auto --episodes --seed=0 --set --json",
    "interval": "env! --set --out --json",
    "study": "name! --as-printed --jobs=1 --scheduler --out --json",
    "leaderboard": "--jobs=1 --scheduler --publish --out --json",
    "dataset": "env! policy! --episodes=1000 --id --seed=0 --set --out --json",
    "examples": "--out --json",
    "fit": f"log! --failure-at! --wear --time-unit --overwrite {LOG_FLAGS}",
    "advise": f"env! --time-left! --wear --log --unit-name --wear-column {LOG_FLAGS}",
}
LAYOUT_FLAGS = "--starts-new --wide --rate-means --replacements --where"
ADDED_FLAGS = {
    "benchmark": "--vec-normalize",
    "evaluate": "--stochastic --vec-normalize",
    "interval": "--inspect-every",
    "leaderboard": "--extend",
    "dataset": "--noise --npz --vec-normalize",
    "fit": f"--new-at {LAYOUT_FLAGS}",
    "advise": f"--inspect-every --all {LAYOUT_FLAGS}",
}
COMMANDS["0.2"] = {name: f"{COMMANDS['0.1'][name]} {flags}" for name, flags in ADDED_FLAGS.items()} | {
    "compare": "envs --learner --seeds=5 --steps=1000000 --alone --jobs=1 --scheduler --out --json",
}


def of_each_release(table):
    return [(release, key) for release in table for key in table[release]]


def assert_takes(function, written):
    """Each released parameter keeps its name, place and default, and any new one is optional."""
    released = inspect.signature(eval(f"lambda {written}: None")).parameters
    today = inspect.signature(function).parameters
    for place, old in enumerate(released.values()):
        new = today[old.name]
        if old.default is ...:
            assert new.default is not new.empty, old.name
        elif old.default is not old.empty:
            assert new.default == old.default, old.name
        if old.kind is not old.KEYWORD_ONLY:
            assert new.kind is old.kind, old.name
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(today).index(old.name) == place, old.name
    added = [new for name, new in today.items() if name not in released]
    assert all(new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD) for new in added)


@pytest.mark.parametrize(("release", "path"), of_each_release(CALLS))
def test_a_public_name_is_exported_and_takes_its_parameters(release, path):
    package, name = path.split(":")
    assert name in pkgutil.resolve_name(package).__all__
    assert_takes(pkgutil.resolve_name(path), CALLS[release][path])


def test_the_input_error_is_a_value_error():
    assert "InputError" in cbp_gym.__all__
    assert issubclass(cbp_gym.InputError, ValueError)


@pytest.mark.parametrize(("release", "path"), of_each_release(STORED_PATHS))
def test_a_path_that_stored_files_name_still_leads_there(release, path):
    assert_takes(pkgutil.resolve_name(path), STORED_PATHS[release][path])


def test_every_module_of_release_0_2_still_imports():
    for name in MODULES.read_text("utf-8").split():
        importlib.import_module(name)


@pytest.mark.parametrize("module", RECIPE)
def test_a_variant_written_by_the_released_recipe_finds_its_imports(module):
    for name in RECIPE[module].split():
        assert hasattr(importlib.import_module(module), name), name


@pytest.mark.parametrize("learner", ["ppo", "sac", "recurrent_ppo"])
def test_the_zoo_configs_stay_where_they_were(learner):
    assert "CBP-v0" in pkgutil.resolve_name(f"cbp_agents.zoo.{learner}:hyperparams")


@pytest.mark.slow
@pytest.mark.parametrize(("release", "kind"), of_each_release(MEMBERS))
def test_an_object_keeps_its_members(release, kind):
    build, members = MEMBERS[release][kind]
    instance = build()
    for member in members.split():
        name, is_method, parameters = member.partition("(")
        assert hasattr(instance, name), name
        if is_method:
            assert_takes(getattr(instance, name), parameters.removesuffix(")"))


def spelled(parameter):
    if parameter.required:
        return f"{parameter.opts[0]}!"
    if parameter.default is None or parameter.default is False:
        return parameter.opts[0]
    return f"{parameter.opts[0]}={parameter.default}"


@pytest.mark.parametrize(("release", "name"), of_each_release(COMMANDS))
def test_a_command_keeps_its_arguments_and_flags(release, name):
    released = COMMANDS[release][name].split()
    today = [spelled(parameter) for parameter in typer.main.get_command(cbp_cli.app).commands[name].params]
    arguments = [each for each in released if not each.startswith("--")]
    assert today[: len(arguments)] == arguments
    assert set(released) <= set(today)
    assert not any(each.endswith("!") for each in set(today) - set(released))
