"""A data set as a NumPy archive with a line a step, and the metadata. It holds no pickle."""

import zipfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from cbp_agents.comparing.dataset import Dataset
from cbp_agents.comparing.recorded import LOG_PROBABILITY, Episodes
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_range

FORMAT_VERSION = 1


def write_arrays(dataset: Dataset, path: Path) -> None:
    """Block by block, where `numpy.savez` would need each whole array in memory."""
    played = dataset.played
    described: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "env_id": dataset.scenario.id,
        "env_arguments": files.to_json(dataset.scenario.plain_arguments),
        "policy": dataset.policy_name,
        "episode_seeds": played.first_seed + np.arange(played.lengths.size),
        **dataset.metadata,
    }
    with files.staged(path, overwrite=False) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, blocks in sorted(_columns(played, dataset.scenario.problem).items()):
            first = next(blocks)
            header = np.lib.format.header_data_from_array_1_0(first)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shape = (int(played.lengths.sum()), *first.shape[1:])
                np.lib.format.write_array_header_1_0(member, {**header, "shape": shape, "fortran_order": False})
                for block in chain([first], blocks):
                    member.write(block.tobytes())
        for name, value in described.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value)


def _columns(played: Episodes, problem: Problem) -> dict[str, Iterator[Array]]:
    lengths = [played.lengths[block] for block in played.blocks()]
    numbers = (block.start + np.arange(each.size) for block, each in zip(played.blocks(), lengths, strict=True))
    return {
        "observations": played.by_step(played.observations),
        "actions": played.by_step(played.actions),
        "clipped_actions": (
            each.clip(*action_range(problem)).astype(each.dtype) for each in played.by_step(played.actions)
        ),
        "rewards": played.by_step(played.rewards),
        "next_observations": played.by_step(played.observations, skipped=1),
        "terminals": (np.isin(np.arange(each.sum()), each.cumsum() - 1) for each in lengths),
        "timeouts": (np.zeros(each.sum(), bool) for each in lengths),
        "episode": map(np.repeat, numbers, lengths),
        **{key: played.by_step(played.infos[key], skipped=1) for key in {LOG_PROBABILITY, "cost"} & set(played.infos)},
    }
