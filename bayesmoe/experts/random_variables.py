"""Any expert as a PyMC distribution, from the formulas and the draws that it already has."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts.parameters import LINKS
from bayesmoe.experts.program import Primitive, natively


def call_back_quietly(kind: type) -> None:
    """Lets numba's backend call an Op in Python, with no warning that it does."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    def fall_back(op: Any, node: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return generate_fallback_impl(op, node, **options)

    numba_funcify.register(kind)(fall_back)


class _Functions:
    """What `pm.CustomDist` asks for. A joint expert's last argument only tells PyMC its size."""

    def __init__(self, expert: Any) -> None:
        self.expert = expert

    def _bound(self, values: Any) -> Any:
        return self.expert.bind(dict(zip(self.expert.settings, values)))

    def _checked(self, formula: str, y: Tensor, values: Any) -> Tensor:
        from pymc.distributions.dist_math import check_parameters

        y, conditions = pt.cast(y, "float64"), []
        columns = [y[..., k] for k in range(self.expert.size)] if self.expert.joint else [y]
        # A joint expert's own quadrature adapts to any shapes, where fixed nodes do not.
        with nullcontext() if self.expert.joint else natively():
            logs = getattr(self._bound(values), formula)(*columns)
        if self.expert.joint and not self.expert.signed:
            logs = pt.switch(pt.all(y > 0, -1), logs, -np.inf)
        for parameter, value in zip(self.expert.parameters.values(), values):
            link, closed = LINKS[parameter.link], parameter.link == "logit" or parameter.given
            inside = (value > link.low) & (value < link.high)
            conditions.append((value >= link.low) & (value <= link.high) if closed else inside)
        return check_parameters(logs, *conditions, msg=f"{self.expert.name}'s parameters in range")

    def logp(self, y: Tensor, *values: Tensor) -> Tensor:
        return self._checked("log_exactly", y, values)

    def logcdf(self, y: Tensor, *values: Tensor) -> Tensor:
        endless = pt.isinf(y)
        logs = self._checked("log_at_most", pt.switch(endless, 1, y), values)
        return pt.switch(endless, pt.switch(y > 0, 0.0, -np.inf), logs)

    def random(self, *values: Array, rng: Any = None, size: Any = None) -> Array:
        own = [np.asarray(value, float) for value in values[: len(self.expert.settings)]]
        size = np.broadcast_shapes(*map(np.shape, own)) if size is None else tuple(size)
        drawn = self._bound([np.broadcast_to(x, size).reshape(-1) for x in own]).random(
            rng, (int(np.prod(size)),)
        )
        return drawn.T.reshape(*size, -1) if self.expert.joint else drawn.reshape(size)

    def _median(self, *values: Array) -> Array:
        return self._bound(values).quantile(np.float64(0.5))

    def support_point(self, rv: Tensor, size: Any, *values: Tensor) -> Tensor:
        if self.expert.joint:
            return pt.ones_like(rv) + np.arange(self.expert.size)
        median = Primitive(self._median, lambda _, *x: [None] * len(x))(*values)
        return pt.broadcast_to(median, rv.shape).astype(rv.dtype)


def as_pymc(expert: Any, name: str | None, params: Mapping[str, Any], options: Any) -> Tensor:
    """See `Expert.dist` and `Expert.variable`."""
    import pymc as pm

    call_back_quietly(Primitive)
    expert, given = expert.for_values(params)
    for key in given:
        require_choice(f"parameter of {expert.name}:", key, expert.parameters)
    given = {n: value for n, value in expert.settings.items() if isinstance(value, float)} | given
    if lacking := [n for n in expert.parameters if n not in given]:
        raise ModelError(f"{expert.name} needs a value for {', '.join(lacking)}.")
    values = [pt.cast(pt.as_tensor(given[n]), "float64") for n in expert.parameters]
    functions, signature = _Functions(expert.blank()), ",".join(["()"] * len(values))
    settings = {
        "logp": functions.logp,
        "random": functions.random,
        "support_point": functions.support_point,
        "dtype": "int64" if expert.discrete else "float64",
        "signature": f"{signature},(n)->(n)" if expert.joint else f"{signature}->()",
    } | ({} if expert.joint else {"logcdf": functions.logcdf})
    values += [pt.zeros(expert.size)] if expert.joint else []
    if name is None:
        return pm.CustomDist.dist(*values, class_name=type(expert).__name__, **settings, **options)
    if not (expert.discrete or expert.signed or expert.atom or expert.massed):
        settings |= {"default_transform": pm.distributions.transforms.log}
    return pm.CustomDist(name, *values, **settings | options)
