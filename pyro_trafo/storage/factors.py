"""The record of the factored information matrix, from which all standard errors come."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from ..design.layout import Layout
from ..inference.hessian.block_matrix import Cholesky
from ..inference.hessian.bordered import AnyCholesky, BorderedCholesky, Elimination
from ..inference.hessian.sparse_cholesky import SparseCholesky
from ..records import Record


def factor_record(factor: AnyCholesky) -> dict[str, Any]:
    """The block that was eliminated is the diagonal one of the largest indexed term, or the baselines' sparse one."""
    if isinstance(factor, Cholesky):
        return {"schur_cholesky": factor.lower, "cross_over_diagonal": factor.ratio, "diagonal": factor.tail}
    own, is_sparse = factor.elimination, sparse.issparse(factor.elimination.border)
    baselines = {
        "isolated_diagonal": own.isolated,
        "differences": sparse_record(own.differences),
        "information": sparse_record(own.factor.matrix),
        "sparse_border" if is_sparse else "border": sparse_record(own.border) if is_sparse else own.border,
        "border_scale": factor.scale,
    }
    return {"schur_cholesky": factor.lower, "baselines": baselines}


def read_factor(record: Record, layout: Layout) -> AnyCholesky:
    is_bordered = not record["baselines"].is_null
    size = layout.size - (layout.baseline.stop if is_bordered else layout.tail)
    lower = record["schur_cholesky"].tensor((size, size))
    record.require((lower.diagonal() > 0).all(), "must be positive definite")
    if is_bordered:
        own = record["baselines"]
        return BorderedCholesky(_read_elimination(own, layout), own["border_scale"].tensor((size,)), lower)
    diagonal = torch.from_numpy(record["diagonal"].positive_array((layout.tail,)))
    return Cholesky(lower, record["cross_over_diagonal"].tensor((layout.tail, size)), diagonal)


def _read_elimination(record: Record, layout: Layout) -> Elimination:
    isolated = record["isolated_diagonal"].array((layout.baseline.stop,))
    free = np.flatnonzero(isolated == 0)
    square, shape = (len(free), len(free)), (len(free), layout.size - layout.baseline.stop)
    border = record["sparse_border"].optional(read_sparse, shape)
    border = record["border"].array(shape) if border is None else border
    differences = read_sparse(record["differences"], square)
    record.require((isolated >= 0).all() and np.diff(differences.indptr).all(), "must be positive definite")
    try:
        factor = SparseCholesky(read_sparse(record["information"], square))
    except np.linalg.LinAlgError:
        record.refuse("must be positive definite")
    return Elimination(free, differences, factor, border, isolated)


def sparse_record(matrix: Any) -> dict[str, Any]:
    entries = matrix.tocoo()
    return {"rows": entries.row.astype(np.int64), "columns": entries.col.astype(np.int64), "values": entries.data}


def read_sparse(record: Record, shape: tuple[int, int]) -> sparse.csr_array:
    values = record["values"].array((None,))
    places = [record[name].array(values.shape, torch.int64) for name in ("rows", "columns")]
    is_inside = all(((own >= 0) & (own < size)).all() for own, size in zip(places, shape, strict=True))
    record.require(is_inside, "must lie within the matrix")
    return sparse.csr_array((values, tuple(places)), shape=shape)
