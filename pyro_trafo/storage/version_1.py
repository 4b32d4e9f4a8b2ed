"""The migration of a version 1 document to version 2.

Version 1 stored the attributes of the classes of its time. They are only renamed and regrouped here; no class is
built, and the result is checked as any other document is. A field that was added later is left out, and gets its
default where it is read.
"""

from typing import Any

from ..records import Record
from .transforms import TRANSFORMS, learned_record
from .values import read_value

Node = dict[str, Any]

_TERM_TYPES = {"fac": "factor", "grlasso": "group_lasso", "rwt": "row_tensor", "nn": "perceptron"}
_BASIS_ARGUMENTS = {"bernstein": ("order", "support", "log_first"), "ordinal": ("n_levels",)}
_BASIS_ARGUMENTS["count"] = _BASIS_ARGUMENTS["bernstein"]


def migrate(record: Record) -> Node:
    """The version 2 record of the fit, as `container.pack` takes it."""
    return _Migration(record).fit()


def _plain(node: Any) -> Any:
    """An attribute of known type, without the tags that said what its containers were."""
    if isinstance(node, list):
        return [_plain(item) for item in node]
    if not isinstance(node, dict):
        return node
    tag, content = next(iter(node.items()))
    return {key: _plain(item) for key, item in content} if tag == "dict" else _plain(content)


def _renamed(attributes: Node, *kept: str, **renamed: str) -> Node:
    """The `kept` attributes, and those that are given as `new_name="old name"`."""
    return {new: _plain(attributes[old]) for new, old in ({name: name for name in kept} | renamed).items()}


def _entries(node: Node) -> dict[Any, Any]:
    return dict(node["dict"])


class _Migration:
    def __init__(self, record: Record) -> None:
        self.record, self.objects = record, _numbered_objects(record)
        self.context_names: list[str] = []

    def attributes(self, node: Node) -> Node:
        return (self.objects[node["same_as"]] if "same_as" in node else node)["attributes"]

    def value(self, node: Any) -> Any:
        return read_value(Record(node, self.record.tensors, self.record.path))

    def fit(self) -> Node:
        old = _entries(self.record.content)
        fit = {"kind": old["kind"], "seed": old["seed"], "specification": self.spec(old["spec"])}
        if old["kind"] == "model":
            return fit | self.model(old["model"])
        if old["kind"] == "ensemble":
            failures = [{"member": number, "reason": reason} for number, reason in old["failures"]["dict"]]
            members = [self.model(member) for member in old["members"]]
            return fit | _renamed(old, "pool", "weights") | {"members": members, "failures": failures}
        fit |= _renamed(old, "method", draws="vectors", sampler_statistics="statistics")
        return fit | {"estimate": self.estimate(old["estimate"])}

    def model(self, node: Node) -> Node:
        old = _entries(node)
        rows = _renamed(_entries(old["counts"]), "used", "left_out", "checksum", by_censoring="kinds")
        return _renamed(old, "class", "log_likelihood") | {"rows": rows, "estimate": self.estimate(old["estimate"])}

    def estimate(self, node: Node) -> Node:
        old = self.attributes(node)
        new = _renamed(old, "edf", "method", "converged", "history", coefficients="vector", is_aliased="aliased")
        new |= _renamed(old, smoothing_weights="smoothing", network_slopes="moved")
        if old["covariance"] is not None:
            covariance = self.attributes(old["covariance"])
            factor = self.attributes(covariance["factor"])
            new["covariance"] = _renamed(covariance, is_estimated="kept")
            new["covariance"] |= _renamed(factor, schur_cholesky="lower", cross_over_diagonal="ratio", diagonal="tail")
        networks = {name: _entries(module["weights"]) for name, module in _entries(old["modules"]).items()}
        new["networks"] = {
            name: _renamed(one, "activations", other_tensors="loose") | {"weights": _entries(one["state"])}
            for name, one in networks.items()
        }
        return new

    def spec(self, node: Node) -> Node:
        old = self.attributes(node)
        context, lags = _entries(old["context"]), self.attributes(old["lags"])
        constants = _entries(context["values"])
        self.context_names = [*constants, *context["supplied"]]
        new = _renamed(
            old, "formula", "first_entry", "covariate_columns", response_range="span", weights_column="weights"
        )
        return new | {
            "context": {"constants": constants, "supplied": context["supplied"]},
            "response": self.response(old["response"]),
            "variables": [self.variable(variable) for variable in old["variables"]],
            "terms": [self.block(block) for block in old["blocks"]],
            "lags": [self.lag(lag) for lag in lags["lags"]],
            "series": lags["by"] and self.expression(lags["by"]),
            "autoregression": old["autoregression"] and self.autoregression(old["autoregression"]),
            "interacting_effects": _renamed(old, names="effect_names", from_baselines="effect_map"),
            "layout": self.layout(old["structure"]),
        }

    def response(self, node: Node) -> Node:
        old = self.attributes(node)
        parts = {role: self.expression(part) for role, part in _entries(old["parts"]).items()}
        new = _renamed(old, "label", "type", "is_survival", "censors_left", "event_code")
        return new | {"levels": old["levels"], "parts": parts}

    def expression(self, node: Node) -> Node:
        old, transforms = self.attributes(node), []
        for call, state in self.value(old["state"]).items():
            name = call.partition("(")[0]
            transform = name if name in TRANSFORMS and name not in self.context_names else None
            transforms.append({"call": call, "learned": learned_record(transform, state, call)})
        return _renamed(old, "label", "columns", code="source") | {"transforms": transforms}

    def variable(self, node: Node) -> Node:
        old = self.attributes(node)
        described = self.attributes(old["described"])
        new = {"expression": self.expression(old["expression"]), "levels": described["levels"]}
        new |= _renamed(old, row_shape="shape")
        return new | _renamed(described, column_names="columns", range="span", contrasts="coding")

    def lag(self, node: Node) -> Node:
        old = self.attributes(node)
        new = _renamed(old, "column", "steps", total_steps="depth")
        return new | {"expression": self.expression(old["expression"])}

    def autoregression(self, node: Node) -> Node:
        old = self.attributes(node)
        lags = [{"steps": steps, "column": column} for steps, column in old["columns"]["dict"]]
        return _renamed(old, "label", basis_centre="centre", occupied_levels="occupied") | {"lags": lags}

    def block(self, node: Node) -> Node:
        old = self.attributes(node)
        new = _renamed(old, "part", "variables", "is_constant", design="form", coefficient_names="names")
        new |= _renamed(old, positions="where", column_centres="centre", column_scales="spread", column_ranges="box")
        return new | {"term": self.term(old["term"])}

    def term(self, node: Node) -> Node:
        old = node["attributes"]
        if "own_term" in node:
            own = {name: one for name, one in old.items() if name not in ("label", "_inputs", "_is_interacting")}
            return {"type": "own", "label": old["label"], "name": node["own_term"], "attributes": own}
        new = {"type": _TERM_TYPES.get(node["object"], node["object"]), "label": old["label"]}
        match new["type"]:
            case "linear":
                new |= _renamed(old, "products", "multiplier", has_lower_order_terms="is_complete")
                new |= _renamed(old, input_ranges="ranges")
            case "random_effect":
                new |= _renamed(old, "df", "cells", "slope_range")
            case "lasso" | "group_lasso" | "ridge":
                new |= _renamed(old, "la")
            case "network":
                new |= _renamed(old, network="name")
            case "perceptron":
                new |= _renamed(old, "hidden", "dropout", input_centres="centre", input_scales="spread")
            case "row_tensor":
                new |= _renamed(old, first_inputs="split", widths="sizes", allows_new_levels="_allows_new_levels")
                new["terms"] = [self.term(term) for term in old["terms"]]
            case "smooth":
                new |= self.smooth(old)
        return new

    def smooth(self, old: Node) -> Node:
        means = _plain(old["margin_means"]) or [None] * len(old["margins"])
        margins = [
            {"spline": self.spline(margin), "variables": axes, "shrinks": shrinks, "column_means": own}
            for margin, axes, shrinks, own in zip(old["margins"], old["axes"], old["shrinks"], means, strict=True)
        ]
        new = _renamed(old, "df", "has_by", function="kind", column_means="means")
        bs = self.value(old["bs"])
        new["bs"] = bs if isinstance(bs, str) else list(bs)
        return new | {"margins": margins, "ranges": _plain([old["low"], old["high"]])}

    def spline(self, node: Node) -> Node:
        old = node["attributes"]
        match node["object"]:
            case "cubic_spline":
                return {"type": "cubic"} | _renamed(old, "knots", "values", penalty="roughness", is_cyclic="cyclic")
            case "p_spline":
                return {"type": "p_spline"} | _renamed(old, coefficients="rotation", penalty="roughness")
            case "weight_spline":
                return {"type": "b_spline"} | _renamed(old, "size", is_cyclic="cyclic")
        return {"type": node["object"]} | _renamed(old, "knots", "radial_weights", scales="spread", penalty="roughness")

    def layout(self, node: Node) -> Node:
        old = self.attributes(node)
        coordinates = self.attributes(old["coordinates"])
        new = _renamed(old, "autoregressive", response_floor="floor", baseline_shares="shares", is_fixed="held")
        new |= _renamed(old, baseline_weights_penalty="mixture_penalty", lower_bounds="lower", starting_values="start")
        networks = [
            _renamed(slot, "label", "part", "other_inputs", network="module", linear_columns="shared_columns")
            for slot in map(self.attributes, old["networks"])
        ]
        quadratics = [
            _renamed(penalty, "label", "matrices", "df", positions="where", fixed_weight="rate")
            for penalty in map(self.attributes, old["quadratics"])
        ]
        sparse = old["sparse"] and self.attributes(old["sparse"])
        return new | {
            "basis": _basis(coordinates["basis"]),
            "coordinates": coordinates["centre"] and _renamed(coordinates, "centre", scale="spread"),
            "latent": _latent(old["latent"]),
            "shifting": _renamed(self.attributes(old["shift"]), "dense", "indexed"),
            "scaling": old["scaling"] and _renamed(self.attributes(old["scaling"]), "dense", "indexed"),
            "terms": [{"label": label, "positions": where} for label, where in _plain(old["terms"]).items()],
            "networks": networks,
            "quadratic_penalties": quadratics,
            "lasso_penalty": sparse and _renamed(sparse, positions="index", groups="group", weights="rates"),
        }


def _basis(node: Node) -> Node:
    if "own_basis" in node:
        return {"type": "own", "class": node["own_basis"], "test_values": node["probe"]}
    names = _BASIS_ARGUMENTS.get(node["basis"], ())
    return {"type": node["basis"]} | dict(zip(names, _plain(node["arguments"]), strict=True))


def _latent(node: Node) -> Node:
    if "own_latent" in node:
        return {"type": "own", "class": node["own_latent"], "test_values": node["probe"]}
    return (
        {"type": node["law"], "parameters": _plain(node["parameters"])} if "law" in node else {"type": node["latent"]}
    )


def _numbered_objects(record: Record) -> dict[int, Node]:
    """An object that stood in several places was written once, and then referred to by its number."""
    objects: dict[int, Node] = {}
    pending = [record.content]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            if "object" in node and "number" in node:
                record.require(node["number"] not in objects, "holds two objects with one number")
                objects[node["number"]] = node
            pending.extend(node.values())
        elif isinstance(node, list):
            pending.extend(node)
    return objects
