"""Type aliases."""

from collections.abc import Hashable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Label: TypeAlias = Hashable
Key: TypeAlias = Label | list[Label]  # A column, or several as one key.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Progress: TypeAlias = bool | Literal["auto"]
