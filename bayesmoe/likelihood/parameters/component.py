"""An expert of one response, with the classes that have it and its estimated parameters."""

from dataclasses import dataclass

from bayesmoe.data.columns.rows import CovariateKey, Key, Rows
from bayesmoe.experts import Expert
from bayesmoe.formulas.terms import Term
from bayesmoe.formulas.terms.products import Encoded
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Component:
    """The classes that have one expert for one response.

    Attributes:
        key: The response.
        classes: The positions of those classes, in order.
        expert: The expert, with what the schema learnt for it.
        free: Its estimated parameters, by name.
    """

    key: Key
    classes: Array
    expert: Expert
    free: dict[str, Predictor]

    @property
    def keys(self) -> list[CovariateKey]:
        """The covariates that its parameters read."""
        read = (key for predictor in self.free.values() for key in predictor.keys)
        return list(dict.fromkeys(read))

    def encode(self, rows: Rows) -> dict[str, list[Encoded]]:
        """Each estimated parameter's terms on these rows. One that several use is encoded once."""
        encoded: dict[Term, Encoded] = {}
        by_parameter = {}
        for name, predictor in self.free.items():
            for placed in predictor.terms:
                if placed.term not in encoded:
                    encoded[placed.term] = placed.term.encode(rows)
            by_parameter[name] = [encoded[placed.term] for placed in predictor.terms]
        return by_parameter

    def values(self, theta: Array, encoded: dict[str, list[Encoded]]) -> dict[str, Array]:
        """Each estimated parameter, (…, classes, rows or 1)."""
        return {
            name: predictor.value(theta, encoded[name]) for name, predictor in self.free.items()
        }

    def typical(self, theta: Array) -> Expert:
        """The expert at the average of every term, with parameters (…, classes, 1).

        A parameter that comes from a column is 1.
        """
        given = dict.fromkeys(self.expert.given_columns, 1.0)
        estimated = {name: predictor.typical(theta) for name, predictor in self.free.items()}
        return self.expert.bind(given | estimated)
