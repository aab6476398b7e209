"""The type of every array. Its shape is stated where it is used, in these words:

- `rows`: the episodes of a batch, or the states that are asked about at once;
- `machines`: 1, or the size of a fleet;
- `levels`: the wear levels from 0 to failure;
- `width`: the entries of an observation.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
