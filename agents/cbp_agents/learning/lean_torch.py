"""The settings of torch while a learner trains."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def lean_torch() -> Iterator[None]:
    """Networks this small run fastest on one thread and unchecked. The env itself refuses a NaN."""
    threads = torch.get_num_threads()
    validates = _torch_validates()
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validates)


def _torch_validates() -> bool:
    """Whether distributions check their arguments. torch has a setter for that, and no getter."""
    try:
        torch.distributions.Normal(0.0, scale=-1.0)
    except ValueError:
        return True
    return False
