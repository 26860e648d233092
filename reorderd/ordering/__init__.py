"""List access with precedence constraints. Nothing here knows of iptables."""

from reorderd.ordering.online import Delete, DetList, Insert, RandList, StaticList
from reorderd.ordering.optimum import Optimum, offline_optimum

__all__ = ["Delete", "DetList", "Insert", "Optimum", "RandList", "StaticList", "offline_optimum"]
