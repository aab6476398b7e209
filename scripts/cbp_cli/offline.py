"""`cbp dataset`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cbp_cli.options import POLICY_FORMS, Env, Json, Normalisers, Seed, Settings, open_env
from cbp_cli.output import Output


def dataset(
    env: Env,
    policy: Annotated[str, Argument(metavar="POLICY", help=f"The behaviour policy: random, {POLICY_FORMS}.")],
    episodes: Annotated[int, Option(help="The number of episodes.")] = 1000,
    noise: Annotated[
        float | None, Option(metavar="SIGMA", help="Add Gaussian noise to each action, which runs from -1 to 1.")
    ] = None,
    npz: Annotated[
        Path | None, Option(metavar="FILE", help="Write plain arrays. A Minari data set then needs --id or --out.")
    ] = None,
    dataset_id: Annotated[str | None, Option("--id", help="The data set's id. By default cbp/ENV/POLICY-v0.")] = None,
    normalisers: Normalisers = None,
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[Path | None, Option(help="The root folder of data sets. By default Minari's own.")] = None,
    as_json: Json = False,
) -> Output:
    """Write a policy's episodes as a Minari data set or as plain arrays, with its true value."""
    from cbp_agents.comparing.array_format import write_arrays
    from cbp_agents.comparing.behaviour import RANDOM, RandomPolicy
    from cbp_agents.comparing.dataset import collect, default_id, noise_seed
    from cbp_agents.comparing.lookup import policy_makers
    from cbp_agents.comparing.minari_format import checked_root, write_minari
    from cbp_gym import InputError

    scenario = open_env(env, settings)
    noise = noise or None
    minari_id = dataset_id or default_id(scenario, policy, noise)
    root = checked_root(out, minari_id) if npz is None or dataset_id or out else None
    if npz and npz.exists():
        raise InputError(f"{npz} exists already. Choose another --npz, or remove it.")
    [make] = policy_makers([policy], normalisers or [], scenario)
    is_random = policy == RANDOM and not Path(policy, "agent.json").exists()
    behaviour = RandomPolicy(scenario.problem, noise_seed(seed)) if is_random else make()
    data = collect(scenario, behaviour, policy, episodes, seed, noise)

    played = data.played
    document: dict[str, Any] = {
        "dataset_id": minari_id if root else None,
        "root": root,
        "npz": npz,
        "episodes": episodes,
        "steps": played.lengths.sum(),
        "mean_return": sum(rewards.sum() for rewards in played.by_step(played.rewards)) / episodes,
        **data.metadata,
    }
    lines = []
    if npz:
        write_arrays(data, npz)
        lines.append(f"Wrote {episodes:,} episodes to {npz}. Load them with numpy.load.")
    if root:
        write_minari(data, minari_id, root)
        where = f", with MINARI_DATASETS_PATH={out}" if out else ""
        lines.append(f"Wrote {episodes:,} episodes to {root / minari_id}.")
        lines.append(f"Load it with minari.load_dataset({minari_id!r}){where}.")
    lines.append(f"Their mean return is {document['mean_return']:.4g}.")
    lines.append(f"The policy's true value from new machines is {data.score.value:.6g} ± {data.score.error:.1g}.")
    return Output(document, lines)
