"""Turn measurements into differential equations."""

from symanntex_keras import datasets, plots
from symanntex_keras.discovery.estimator import SymANNTEx
from symanntex_keras.discovery.findings import Candidate, Constant
from symanntex_keras.network.builder import build_model
from symanntex_keras.network.layers import (
    AppendConstant,
    CommonOps,
    LinearComb,
    PolyComb,
    SimpleProduct,
)
from symanntex_keras.network.losses import SummedAbsoluteError
from symanntex_keras.network.model import FastModel
from symanntex_keras.network.readout import to_equations
from symanntex_keras.network.regularizers import LHalf, LPoly
from symanntex_keras.operators import Operator, register_operator
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.tables.table import Table, read_table
from symanntex_keras.training.folds import fit_kfold
from symanntex_keras.training.selection import AICSelection

__all__ = [
    "AICSelection",
    "AppendConstant",
    "Candidate",
    "CommonOps",
    "Constant",
    "Equations",
    "FastModel",
    "LHalf",
    "LPoly",
    "LinearComb",
    "Operator",
    "PolyComb",
    "SimpleProduct",
    "SummedAbsoluteError",
    "SymANNTEx",
    "Table",
    "build_model",
    "datasets",
    "fit_kfold",
    "plots",
    "read_table",
    "register_operator",
    "to_equations",
]
