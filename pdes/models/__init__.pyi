from .books.generators import LawStream as LawStream
from .books.generators import LeemisParkStream as LeemisParkStream
from .network.build import packet_network as packet_network
