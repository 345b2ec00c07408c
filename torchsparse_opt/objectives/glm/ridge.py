"""A ridge that is invariant to the units of the columns."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchsparse_opt.designs.base import Design

NORMAL_KURTOSIS = 3


class StandardizedRidge(float):
    """An `l2` that weighs the coefficients of standardised columns, and not those in X's units.

    A ridge that was chosen from the data is reported as one, so it can be passed back as `l2=`.
    For classes and survival times, a column's unit is the fourth root of a third of its fourth
    moment. For a normal column that is its standard deviation.
    """

    def __repr__(self) -> str:
        return f"StandardizedRidge({float(self)!r})"


@dataclass(frozen=True, eq=False)
class Tails:
    """The kurtosis of columns whose root mean square about `center` is `length`."""

    design: Design
    weights: Tensor
    center: Tensor
    length: Tensor

    @cached_property
    def factors(self) -> Tensor:
        """√(kurtosis/3), by which a column's variance is multiplied in the ridge.

        A rare word has a tiny variance, so without this it could fit its few rows unpenalised.
        """
        factor = self.length.reciprocal().where(self.length > 0, 0.0)
        kurtosis = self.design.total(self.design.fourth_moments(self.weights, self.center, factor))
        return (kurtosis.clamp(min=1) / NORMAL_KURTOSIS).sqrt()
