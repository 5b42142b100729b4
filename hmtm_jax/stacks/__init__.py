"""Layers on the host, in a dense and a sparse form. Later stages use the interface, and not the form."""

from hmtm_jax.stacks.dense import DenseStack
from hmtm_jax.stacks.interface import Block, LayerOperator, LayerStack
from hmtm_jax.stacks.sparse import SparseStack

__all__ = ["Block", "DenseStack", "LayerOperator", "LayerStack", "SparseStack"]
