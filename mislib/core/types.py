"""The types and constants that many modules share."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A table, a path or a `Population`.
Data = Any
Names = str | Iterable[str]
Seed = int | np.random.Generator
# Positions in a table: all that a sample uses, and the few that are read at one time.
Rows = range | Array
Block = slice | Array
Map = Callable[[Array], Array]
# A closed interval.
Piece = tuple[float, float]

# A first stage is weak below this F.
WEAK_F = 10
# Above this F, the usual IV interval and the Anderson-Rubin set all but coincide.
STRONG_F = 100
# Evidence against a model raises an alarm beyond this many standard errors.
CLEAR = 3
# A test raises one if its p-value is below this.
FALSE_ALARM = 0.005
# A probability, or an effect in the outcome's own scale, this small is rounding error.
ROUNDING = 1e-9
