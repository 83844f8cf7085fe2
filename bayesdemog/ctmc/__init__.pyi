from .ops import generator, occupancy, transition_matrix

__all__ = ["generator", "occupancy", "transition_matrix"]
