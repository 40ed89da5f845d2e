"""From the photodiode's trace to numbered frames. docs/sync.md explains the method."""

from ._decoder import Decoder, decode_trace, tabulate
from ._identity import symbol_of
from ._slots import Excerpt

__all__ = ["Decoder", "Excerpt", "decode_trace", "symbol_of", "tabulate"]
