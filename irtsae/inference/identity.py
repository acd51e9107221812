"""Digests by which a checkpoint knows its data and its model."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from irtsae.inference.storage import model_dataset
from irtsae.models.joint import JointModel
from irtsae.models.types import Tensor


def digests(model: JointModel) -> dict[str, dict[str, str]]:
    """Of all that the posterior depends on. Files' names, and columns not in use, do not count."""
    added, values = model.graph.added, model.pymc_model.rvs_to_values
    added += [values[variable] for variable in added if variable in values]  # as observed data
    parts = {
        "data": _contents(model.data.to_datatree().to_dataset()),
        "covariates, items, priors or options of the model": _contents(model_dataset(model)),
        "terms added to the graph": _expressions(added),
    }
    return {name: {"sha256": _digest(values)} for name, values in parts.items()}


def _contents(dataset: xr.Dataset) -> Iterator[object]:
    yield dataset.attrs
    for name in sorted(map(str, dataset.variables)):
        yield from (name, dataset[name].values)


def _expressions(variables: list[Tensor]) -> Iterator[object]:
    """Each operation and constant, with the numbers of its inputs."""
    numbers = {variable: k for k, variable in enumerate(ancestors(variables))}
    for variable in numbers:
        yield variable.name
        if variable.owner:
            yield str(variable.owner.op), [numbers[each] for each in variable.owner.inputs]
        elif isinstance(variable, Constant):
            yield variable.data
        elif isinstance(variable, SharedVariable):
            value = variable.get_value(borrow=True)
            yield None if isinstance(value, np.random.Generator) else value


def _digest(values: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if hasattr(value, "toarray"):  # sparse
            value = value.toarray()
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(f"{value.dtype}{value.shape}".encode())
            digest.update(np.ascontiguousarray(value).ravel().view(np.uint8))
        else:
            digest.update(repr(value.tolist() if isinstance(value, np.ndarray) else value).encode())
    return digest.hexdigest()
