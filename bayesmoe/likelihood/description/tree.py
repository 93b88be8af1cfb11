"""Walking a model's tree of parts."""

from bayesmoe.data.claims.experience import Path
from bayesmoe.errors import ModelError
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key, Response


def mixtures_of(model: Model) -> dict[Path, Description]:
    """Every single mixture in a model, by its path."""
    if isinstance(model, Description):
        return {(): model}
    return {
        (name, *path): mixture
        for name, part in model.parts.items()
        for path, mixture in mixtures_of(part).items()
    }


def with_mixture(model: Model, path: Path, mixture: Description) -> Model:
    """The model with `mixture` in place of the one at `path`."""
    if not path:
        return mixture
    name = path[0]
    return model.with_part(name, with_mixture(model.parts[name], path[1:], mixture))


def for_any_classes(mixture: Description) -> dict[Key, Response]:
    """A mixture's responses with each list of equal experts as one, to suit any classes."""
    return mixture.replace().responses  # `replace` does just that to them


def prefix_of(path: Path) -> str:
    """What goes before the names of a part's variables, such as `"frequency."`.

    netCDF and PyMC would take a slash or a double colon in a peril's name for nesting.
    """
    return "".join(f"{name}." for name in path).replace("/", "∕").replace("::", ":")


def require_model(model: object) -> Model:
    """Refuse anything but a model, such as the result of one."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, such as LRMoE(...), not a {type(model).__name__}. "
            "A result's model, such as the one that an AutoModel chose, is its `model`."
        )
    return model
