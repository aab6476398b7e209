"""`cbp benchmark`, `train` and `evaluate`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cbp_cli.folders import out_folder
from cbp_cli.options import Env, Jobs, Json, Normalisers, Out, Policies, Policy, Seed, Settings, Steps, open_env
from cbp_cli.output import Output, Table

if TYPE_CHECKING:
    from cbp_agents.comparing.benchmark import Entry
    from cbp_gym.model.scenario import Scenario


def _scores(scenario: "Scenario", entries: Sequence["Entry"]) -> list[str | Table]:
    from cbp_agents.comparing.table import optimum_sentence, score_table, stepping_notes, table_legend, table_notes

    heading = f"{scenario.id}. {optimum_sentence(scenario.problem)}"
    return [heading, score_table(entries), table_legend(entries), *stepping_notes(entries), *table_notes(entries)]


def _learners(algos: list[str] | None, scenario: "Scenario", pretrained: bool) -> list[str]:
    """The names that `--algo` gives, or else the tuned learners. Any but "none" needs the train extra."""
    from cbp_agents.catalogue import check_algo, learner_for, ships_agent, usual_learners
    from cbp_gym.errors import require_extra

    names = [check_algo(name.strip()) for given in algos or [] for name in given.split(",") if name != "none"]
    if algos and not names:
        return []
    require_extra("train", "torch", "stable_baselines3", "tensorboard")
    if not algos:
        usual = list(usual_learners(scenario.problem))
        shipped = [name for name in usual if ships_agent(name, scenario.id)]
        return shipped if pretrained and shipped else usual
    return [learner_for(name, scenario.problem).name for name in dict.fromkeys(names)]


def benchmark(
    env: Env = "CBP-v0",
    algos: Annotated[
        list[str] | None,
        Option("--algo", help="ppo, sac, recurrent-ppo, model-based, or none. Repeatable. By default all tuned."),
    ] = None,
    seed: Seed = 0,
    seeds: Annotated[int, Option(min=1, max=1000, help="Train this many seeds, from --seed on.")] = 1,
    steps: Steps = None,
    pretrained: Annotated[bool, Option("--pretrained", help="Score the shipped agents, and train none.")] = False,
    policies: Policies = None,
    normalisers: Normalisers = None,
    settings: Settings = None,
    jobs: Jobs = -1,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Train the learners, score them beside the references, and write a report."""
    from cbp_agents.comparing.benchmark import run_benchmark
    from cbp_agents.comparing.held_out import held_out
    from cbp_agents.comparing.lookup import policy_makers
    from cbp_agents.comparing.report import render_report
    from cbp_baselines.sweeps.processes import checked_jobs
    from cbp_gym import files
    from cbp_gym.errors import InputError, MissingExtraError

    scenario = open_env(env, settings)
    jobs = checked_jobs(jobs)
    if pretrained and (steps is not None or seeds != 1 or seed != 0):
        raise InputError("--pretrained trains nothing, so --steps, --seed and --seeds have no effect. Drop them.")
    notices = []
    try:
        learners = _learners(algos, scenario, pretrained)
    except MissingExtraError as error:
        if algos or pretrained:
            raise
        learners = []
        notices.append(f"No learner was trained. {error}")
    names = policies or []
    users = list(zip(names, policy_makers(names, normalisers or [], held_out(scenario)), strict=True))
    out = out_folder(out, "benchmark", env)
    result = run_benchmark(
        scenario,
        reopen=partial(open_env, env, settings),
        learners=learners,
        seeds=range(seed, seed + seeds),
        steps=steps,
        pretrained=pretrained,
        policies=users,
        out=out,
        jobs=jobs,
    )
    result = replace(result, notices=[*result.notices, *notices])
    report = render_report(result)
    files.write_file(out / "results.json", files.to_json(result.to_dict()))
    files.write_file(out / "report.html", report)
    blocks = [*_scores(result.scenario, result.entries), *result.notices, f"Report: {out / 'report.html'}"]
    return Output({**result.to_dict(), "report": out / "report.html"}, blocks)


def train(
    env: Env,
    algo: Annotated[str, Option(help="ppo, sac, recurrent-ppo or model-based.")] = "ppo",
    seed: Seed = 0,
    steps: Steps = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Train one agent, score it, and save it with its TensorBoard logs."""
    import cbp_agents
    from cbp_agents.catalogue import check_algo, learner_for
    from cbp_agents.comparing.benchmark import trained
    from cbp_agents.comparing.held_out import held_out, held_out_notices
    from cbp_baselines.theory import theory_of
    from cbp_gym.errors import require_extra

    scenario = open_env(env, settings)
    algo = check_algo(algo)
    require_extra("train", "torch", "stable_baselines3", "tensorboard")
    # What cannot be learned or scored is refused before a folder is made.
    learner_for(algo, scenario.problem)
    theory_of(scenario.problem)
    out = out_folder(out, algo, env)
    entry = trained(algo, scenario, seed, steps, out / "tensorboard", with_curve=False)
    cbp_agents.save(entry.policy, out)
    entry = replace(entry, notices=[*entry.notices, *held_out_notices(scenario.problem)])
    return Output({**entry.to_dict(), "agent": out}, [*_scores(held_out(scenario), [entry]), f"Saved agent: {out}"])


def evaluate(
    env: Env,
    policy: Policy,
    method: Annotated[str, Option(help="auto, exact, simulation or rollout.")] = "auto",
    episodes: Annotated[int | None, Option(help="The number of episodes, unless the score is exact.")] = None,
    stochastic: Annotated[bool, Option("--stochastic", help="Score the policy as it samples its actions.")] = False,
    normalisers: Normalisers = None,
    seed: Seed = 0,
    settings: Settings = None,
    as_json: Json = False,
) -> Output:
    """Score one policy against the optimum."""
    from cbp_agents.comparing.benchmark import scored
    from cbp_agents.comparing.lookup import policy_makers
    from cbp_gym import InputError

    scenario = open_env(env, settings)
    [make] = policy_makers([policy], normalisers or [], scenario)
    entry = scored(
        policy, "user", make, scenario, method=method, episodes=episodes, seed=seed, deterministic=not stochastic
    )
    if entry.failure:
        raise InputError(f"Cannot score {policy}. {entry.failure}")
    return Output(entry.to_dict(), _scores(scenario, [entry]))
