"""Built-in models. Each is called as `model(streams, **settings)`, like one of your own."""

from models.functions import GoldsteinPrice, Quadratic, TwoConstraints, Wood
from models.network.model import QueueNetwork
from models.network.seven_node import seven_node_network
from models.network.station import Station

__all__ = [
    "GoldsteinPrice",
    "Quadratic",
    "QueueNetwork",
    "Station",
    "TwoConstraints",
    "Wood",
    "seven_node_network",
]
