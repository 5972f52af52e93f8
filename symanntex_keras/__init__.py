"""Turn measurements into differential equations.

Each name is imported when it is first used, since Keras, Matplotlib and scikit-learn take seconds.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from symanntex_keras.registration import register_with_keras

_MODULES = {
    "AICSelection": "training.selection",
    "AppendConstant": "network.layers",
    "AppendDerivatives": "network.differences",
    "Candidate": "inference.findings",
    "CommonOps": "network.layers",
    "Constant": "inference.findings",
    "Equations": "symbolic.equations",
    "FastModel": "network.model",
    "Flow": "network.flow",
    "LHalf": "network.regularizers",
    "LPoly": "network.regularizers",
    "LinearComb": "network.layers",
    "Operator": "operators",
    "PolyComb": "network.layers",
    "Segments": "training.tasks",
    "SimpleProduct": "network.layers",
    "SummedAbsoluteError": "network.losses",
    "SymANNTEx": "inference.estimator",
    "Table": "tables.table",
    "build_model": "network.builder",
    "fit_kfold": "training.folds",
    "read_table": "tables.table",
    "register_operator": "operators",
    "select_equations": "training.selection",
    "to_equations": "network.readout",
}
__all__ = [*_MODULES, "datasets", "plots"]

if TYPE_CHECKING:
    from symanntex_keras import datasets as datasets
    from symanntex_keras import plots as plots
    from symanntex_keras.inference.estimator import SymANNTEx as SymANNTEx
    from symanntex_keras.inference.findings import Candidate as Candidate
    from symanntex_keras.inference.findings import Constant as Constant
    from symanntex_keras.network.builder import build_model as build_model
    from symanntex_keras.network.differences import AppendDerivatives as AppendDerivatives
    from symanntex_keras.network.flow import Flow as Flow
    from symanntex_keras.network.layers import AppendConstant as AppendConstant
    from symanntex_keras.network.layers import CommonOps as CommonOps
    from symanntex_keras.network.layers import LinearComb as LinearComb
    from symanntex_keras.network.layers import PolyComb as PolyComb
    from symanntex_keras.network.layers import SimpleProduct as SimpleProduct
    from symanntex_keras.network.losses import SummedAbsoluteError as SummedAbsoluteError
    from symanntex_keras.network.model import FastModel as FastModel
    from symanntex_keras.network.readout import to_equations as to_equations
    from symanntex_keras.network.regularizers import LHalf as LHalf
    from symanntex_keras.network.regularizers import LPoly as LPoly
    from symanntex_keras.operators import Operator as Operator
    from symanntex_keras.operators import register_operator as register_operator
    from symanntex_keras.symbolic.equations import Equations as Equations
    from symanntex_keras.tables.table import Table as Table
    from symanntex_keras.tables.table import read_table as read_table
    from symanntex_keras.training.folds import fit_kfold as fit_kfold
    from symanntex_keras.training.selection import AICSelection as AICSelection
    from symanntex_keras.training.selection import select_equations as select_equations
    from symanntex_keras.training.tasks import Segments as Segments


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    if name.isidentifier() and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register_with_keras()
