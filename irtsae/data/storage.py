"""An Assessment as plain arrays and JSON, which NetCDF holds without pickle.

The root of the tree has the responses and the design as variables, the labels as coordinates, and
the other facts as JSON in an attribute. The tables of students and of areas are its children. This
is part of a saved fit, so a change to what is written needs a new format in `inference/storage.py`.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from irtsae.data.files.codebook import Codebook
from irtsae.data.files.tables import Table
from irtsae.data.screening.declarations import RealValues
from irtsae.data.time.times import Times
from irtsae.errors import IrtsaeError

_FACTS = ("area", "weight", "cluster", "student_id", "scoring")
_LATER_FACTS = ("merges", "item_models", "given_in_order")  # which earlier formats lack
_ARRAYS = {
    "responses": ("student", "item"),
    "student_ids": ("student",),
    "area_index": ("student",),
    "weights": ("student",),
    "cluster_index": ("student",),
    "cluster_area": ("cluster",),
    "population_sizes": ("area",),
}
_LABELS = {"item_names": "item", "area_labels": "area", "cluster_labels": "cluster"}


def to_tree(state: Mapping[str, Any]) -> xr.DataTree:
    """From an Assessment's attributes."""
    facts = {name: state.get(name) for name in (*_FACTS, *_LATER_FACTS)}
    facts["real_values"] = list(state["real_values"])
    if (times := state.get("times")) is not None:
        facts |= {
            "time": state["time"],
            "times": times.labels,
            "sites": state["site_labels"],
            "positions": times.positions,
            "nonexistent": np.flatnonzero(~state["exists"]).tolist(),
        }
    root = xr.Dataset(
        {n: (dims, state[n]) for n, dims in _ARRAYS.items() if state.get(n) is not None},
        coords={
            dim: np.array(state[name], dtype=object)
            for name, dim in _LABELS.items()
            if state.get(name) is not None
        },
        attrs={"facts": json.dumps(facts)},
    )
    root["responses"].encoding = {"zlib": True, "complevel": 1}
    warnings = json.dumps(state.get("warnings", ()))
    students = _pack(state["students"], "student").assign_attrs(warnings=warnings)
    areas = _pack(state["areas"], "area")
    return xr.DataTree.from_dict({"/": root, "students": students, "areas": areas})


def from_tree(tree: xr.DataTree) -> dict[str, Any]:
    """The attributes that `to_tree` was given. Those of schools and sizes may be absent."""
    try:
        facts = json.loads(tree.attrs["facts"])
        root = tree.to_dataset(inherit=False)
        state = {name: facts[name] for name in _FACTS}
        state |= {name: facts.get(name) for name in (*_LATER_FACTS, "time")}
        for name in _ARRAYS:
            if name in root or not name.startswith(("cluster", "population")):
                state[name] = _array(root[name])
        for name, dim in _LABELS.items():
            if dim in root.coords or dim != "cluster":
                state[name] = [str(label) for label in tree.coords[dim].values]
        n_areas = len(state["area_labels"])
        if "time" in facts:
            state["times"] = Times(facts["times"], facts.get("positions"))
            state["exists"] = ~np.isin(range(n_areas), facts.get("nonexistent", []))
        students = _unpack(tree.children["students"], len(state["responses"]))
        return state | {
            "students": students,
            "named_columns": list(students.frame),
            "areas": _unpack(tree.children["areas"], n_areas),
            "site_labels": facts.get("sites", state["area_labels"]),
            "real_values": RealValues(facts.get("real_values")),
            "warnings": tuple(json.loads(tree["students"].attrs.get("warnings", "[]"))),
        }
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise IrtsaeError(f"The saved data are damaged or incomplete ({error}).") from error


def _array(variable: xr.DataArray) -> np.ndarray:
    values = variable.to_numpy()
    return values.astype(object) if values.dtype.kind in "UT" else values


def _pack(table: Table, dim: str) -> xr.Dataset:
    """Numbers as they are, and text as codes beside its distinct values.

    The variables are numbered, as NetCDF refuses many names that columns have.
    """
    variables: dict[str, tuple[str, np.ndarray]] = {}
    kinds = {}
    for position, (name, column) in enumerate(table.frame.items()):
        if pd.api.types.is_numeric_dtype(column):
            kinds[name] = "number"
            variables[f"column{position}"] = (dim, column.to_numpy())
        else:
            kinds[name] = "category" if isinstance(column.dtype, pd.CategoricalDtype) else "text"
            levels = pd.Categorical(column)
            variables[f"column{position}"] = (dim, levels.codes)
            # With "" in front the array is never empty, and so is typed as text.
            variables[f"texts{position}"] = (
                f"text{position}",
                np.array(["", *levels.categories], object),
            )
    about = {
        "name": table.name,
        "columns": kinds,
        "codebook": {name: entry for name, entry in table.codebook.items() if name in table.frame},
        "header": table.header,
        "doubts": table.doubts,
        "numbered": table.numbered,
    }
    return xr.Dataset(variables, attrs={"table": json.dumps(about)})


def _unpack(node: xr.DataTree, n_rows: int) -> Table:
    about = json.loads(node.attrs["table"])
    columns = {}
    for position, (name, kind) in enumerate(about["columns"].items()):
        values = node.dataset[f"column{position}"].to_numpy()
        if kind != "number":
            texts = pd.Index(_array(node.dataset[f"texts{position}"])[1:], dtype="str")
            values = pd.Categorical.from_codes(values, texts)
        columns[name] = values.astype("str") if kind == "text" else values
    return Table(
        about["name"],
        pd.DataFrame(columns, index=pd.RangeIndex(n_rows)),
        Codebook(about["codebook"]),
        about["header"],
        about["doubts"],
        about.get("numbered", ()),
    )
