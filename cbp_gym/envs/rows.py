"""The rows of a native vector env, reached as those of Gymnasium's `SyncVectorEnv` are."""

from typing import Any

from cbp_gym import files
from cbp_gym.envs.curriculum import Adjustable
from cbp_gym.errors import InputError

# What a row calls these, and what the vector env does
_OF_ONE_ROW = {"observation_space": "single_observation_space", "action_space": "single_action_space"}
_REMEDY = 'For separate envs, pass vectorization_mode="sync" to make_vec.'


class RowAccess(Adjustable):
    """Gives a vector env `get_attr`, `set_attr` and `call`. Its rows share one problem, and are no envs."""

    num_envs: int

    def _row_seeds(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _row_attributes(self) -> dict[str, tuple[Any, ...]]:
        """The user's own, by name."""
        attributes: dict[str, tuple[Any, ...]] = vars(self).setdefault("_attributes_of_rows", {})
        return attributes

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each row, or read an attribute.

        Args:
            name: An attribute, or the method `render` or `set_arguments`.
            *args: The method's.
            **kwargs: The method's.

        Returns:
            A result for each row.
        """
        if name in self._row_attributes:
            return tuple(each(*args, **kwargs) if callable(each) else each for each in self._row_attributes[name])
        if name == "np_random_seed":
            return self._row_seeds()
        found = getattr(self, _OF_ONE_ROW.get(name, name))
        if name == "render":
            return found() or (None,) * self.num_envs
        if name == "set_arguments":
            found = found(*args, **kwargs)
        elif callable(found) and not isinstance(found, type):
            raise InputError(f"Cannot call {name} on single rows: they are no envs. {_REMEDY}")
        return (found,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each row.

        Args:
            name: Such as "base_rate", "problem" or "np_random_seed".

        Returns:
            Its value in each row.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each row. An argument takes effect as in `set_arguments`.

        Args:
            name: An argument, "problem", or a name of your own.
            values: One for all rows, or a list or tuple with one for each. An argument's must all be the same.
        """
        by_row = tuple(values) if isinstance(values, list | tuple) else (values,) * self.num_envs
        if len(by_row) != self.num_envs:
            raise InputError(f"A list must hold a value of {name} for each of {self.num_envs} rows, not {len(by_row)}.")
        is_shared = name == "problem" or name in {*self.problem.all_arguments(), *self.problem.foreign_arguments}
        if not is_shared:
            if hasattr(self, name):
                raise InputError(f"Cannot set {name} on single rows: they are no envs. {_REMEDY}")
            self._row_attributes[name] = by_row
        elif all(files.plain(each) == files.plain(by_row[0]) for each in by_row):
            setattr(self, name, by_row[0])
        else:
            raise InputError(f"The rows share one problem, so they cannot differ in {name}. {_REMEDY}")
