"""A kind of field data that the package lacks: the mean difference between two outputs of each trial."""

from dataclasses import dataclass

import numpy as np

from nbcal_dask.inference.data.statistics import MomentTerm, Statistics
from nbcal_dask.inference.storing import Storable
from nbcal_dask.study.base import Number, Spec, TrialCount
from nbcal_dask.study.source import SourceSpec


class Paired(Spec):
    between: tuple[str, str]
    mean: Number


class DifferenceData(SourceSpec):
    difference: Paired
    n: TrialCount

    def mistakes(self, scope):
        return scope.columns.mistakes(("difference", "between"), self.difference.between)

    def describe(self, observations):
        return f"a mean difference in {self.n} trials"

    def read(self, scope):
        scope.require_auto()
        return Difference(self.difference, self.difference.between, self.n, scope.key)


class Difference(Statistics, tag="difference"):
    def term(self, stage, calibration):
        term = DifferenceTerm(self, stage)
        term.match(Minus(*map(calibration.runs.output_names.index, self.names)), np.array([self.spec.mean]))
        return term


class DifferenceTerm(MomentTerm):
    def compared(self, weights):
        return [(" − ".join(self.source.names), "mean", self.targets[0], weights @ self.functions[:, 0])]


@dataclass(frozen=True)
class Minus(Storable, tag="minus"):
    stored = ("first", "second")
    storable, reads_parameters = True, False

    first: int
    second: int

    def __call__(self, block):
        return block.outputs[:, [self.first]] - block.outputs[:, [self.second]]
