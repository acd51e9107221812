"""A fit in one NetCDF file: the draws, the data and the specification, as numbers and JSON.

Formulas are stored as text for display, beside the matrices they gave. Loading reads the matrices
and evaluates nothing.
"""

import io
import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from irtsae.data.assessment import Assessment
from irtsae.data.files.output import atomic_path, check_target
from irtsae.errors import IrtsaeError
from irtsae.models.items.item_set import ItemParameters, ItemSet
from irtsae.models.items.subscaling import Subscaling
from irtsae.models.joint import JointModel, restored_model
from irtsae.models.layers.layer import Stored
from irtsae.models.layers.stack import Options, stored_design
from irtsae.models.priors.prior import from_plain
from irtsae.models.specification import Specification
from irtsae.version import VERSION

# Format 2 adds priors with values by name; 3 the spread, the shape and subgroups; 4 times and the
# layers that areas borrow through; 5 subscales; and 6 the agency's item models, the warnings about
# the input, the times' positions and the areas that exist at each. All are optional entries, so
# earlier formats read as they are.
FORMAT_VERSION = 6
_GROUP = "irtsae"  # the group that holds all that ArviZ does not need


def write_fit(
    model: JointModel, idata: xr.DataTree, path: str | os.PathLike[str], overwrite: bool
) -> None:
    target = check_target(path, overwrite=overwrite, kind="fit")
    tree = idata.copy()
    tree.attrs = {
        **tree.attrs,
        "irtsae_format": FORMAT_VERSION,
        "irtsae_version": VERSION,
        "irtsae_warnings": json.dumps(model.warnings),
    }
    data = model.data.with_columns(model.student_columns)
    tree[_GROUP] = xr.DataTree(
        children={"model": xr.DataTree(model_dataset(model)), "data": data.to_datatree()}
    )
    # Checksums make HDF5 refuse damaged numbers that would otherwise read as other numbers.
    encoding = {
        node.path: {
            name: {**variable.encoding, "fletcher32": True}
            for name, variable in node.to_dataset(inherit=False).data_vars.items()
            if variable.dtype.kind in "fiu" and variable.ndim and variable.size
        }
        for node in tree.subtree
    }
    with atomic_path(target, private=True) as temporary:
        check_target(target, overwrite=overwrite, kind="fit")  # again, now that it is locked
        # By way of memory, since HDF5 crashes the process when one of its own writes fails. The
        # memoryview that xarray would return can crash Python 3.12's garbage collector.
        tree.to_netcdf(image := io.BytesIO(), engine="h5netcdf", encoding=encoding)
        temporary.write_bytes(image.getvalue())


def read_fit(path: str | os.PathLike[str]) -> tuple[JointModel, xr.DataTree]:
    file = Path(path).expanduser()
    if not file.is_file():
        raise IrtsaeError(f"There is no file {file}. Give the fit.nc that a fit was saved to.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as opened:
            _check_version(opened.attrs, file)
            tree = opened.load()
        data = Assessment.from_datatree(tree.children[_GROUP].children["data"])
        model = _model_from_dataset(tree[f"{_GROUP}/model"].to_dataset(), data)
        model.warnings = tuple(json.loads(tree.attrs.pop("irtsae_warnings", "[]")))
        idata = tree.drop_nodes(_GROUP)
        _check_draws(model, idata)
        statistics = idata["sample_stats"]  # before format 6 they lack the name that ArviZ reads
        statistics["reached_max_treedepth"] = statistics["maxdepth_reached"]
    except IrtsaeError:
        raise
    except Exception as error:  # damage can surface as any error of HDF5, xarray or JSON
        raise IrtsaeError(
            f"{file} is damaged, or is not a fit saved by irtsae ({error!r}). "
            "Restore it from a copy, or fit again."
        ) from error
    for node in idata.subtree:
        for variable in node.variables.values():
            variable.encoding = {}
    return model, idata


def _check_version(attrs: Mapping[Hashable, Any], file: Path) -> None:
    if "irtsae_format" not in attrs:
        raise IrtsaeError(f"{file} is not a fit saved by irtsae. Write one with fit.save(path).")
    if attrs["irtsae_format"] > FORMAT_VERSION:
        raise IrtsaeError(
            f"{file} has format {attrs['irtsae_format']}, and irtsae {VERSION} reads "
            f"up to format {FORMAT_VERSION}. Upgrade to irtsae {attrs.get('irtsae_version')}."
        )


def _check_draws(model: JointModel, idata: xr.DataTree) -> None:
    means = model.specification.layers.areas.means(idata["posterior"])
    matches = list(means["area"].values) == model.data.area_labels
    if not (matches and "diverging" in idata["sample_stats"] and means.notnull().all()):
        raise ValueError("its draws do not match its data")


def model_dataset(model: JointModel) -> xr.Dataset:
    """All that the model adds to its data."""
    items, layers = model.specification.items, model.specification.layers.stored()
    facts = layers.facts | {
        "scale": model.scale,
        "abilities": model.abilities,
        "priors": model.priors,
        "item_models": list(items.models),
        "scaling_constant": items.scaling_constant,
    }
    arrays = layers.arrays | {
        "fixed": (("item", "parameter"), np.column_stack(items.fixed)),
        "max_scores": (("item",), items.max_scores),
        "shared_slope": (("item",), items.shared_slope.astype(np.int8)),
    }
    if scales := items.subscales:
        facts["subscales"] = [scales.column, scales.labels, scales.weights.tolist()]
        arrays["item_subscale"] = ("item",), scales.of_item
    return xr.Dataset(arrays, attrs={"specification": json.dumps(facts, default=vars)})


def _subscaling(facts: Mapping[str, Any], stored: xr.Dataset) -> Subscaling | None:
    if "subscales" not in facts:
        return None
    (column, labels, weights), of_item = facts["subscales"], stored["item_subscale"].values
    if not (np.array_equal(np.unique(of_item), range(len(labels))) and len(weights) == len(labels)):
        raise ValueError("its items do not match its subscales")
    return Subscaling(column, labels, of_item, np.array(weights))


def _model_from_dataset(stored: xr.Dataset, data: Assessment) -> JointModel:
    facts, fixed = json.loads(stored.attrs["specification"]), stored["fixed"].values
    items = ItemSet(
        list(data.item_names),
        np.array(facts["item_models"], dtype=object),
        stored["max_scores"].values,
        ItemParameters(fixed[:, 0], fixed[:, 1], fixed[:, 2], fixed[:, 3:]),
        stored["shared_slope"].values.astype(bool),
        float(facts["scaling_constant"]),
        _subscaling(facts, stored),
    )
    arrays = {str(name): (tuple(map(str, v.dims)), v.values) for name, v in stored.items()}
    design = stored_design(data, Stored(facts, arrays))
    # The compiled kernel checks no bounds, so what it will index must be checked here.
    if not (
        (data.responses <= items.max_scores).all()
        and len(design.student_terms.values) == data.n_students
        and len(fixed) == data.n_items
        and fixed.shape[1] - 3 in (0, items.max_scores.max())
    ):
        raise ValueError("its items do not match its responses")
    mean, sd = facts["scale"]
    # The priors are those of the fit, whatever the defaults have become since.
    priors = {name: from_plain(plain) for name, plain in facts["priors"].items()}
    spec = Specification.of(design, items, (mean, sd), Options.of(facts))
    return restored_model(spec, priors, facts["abilities"])
