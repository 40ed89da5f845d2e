"""What stands in for the hardware, underneath the real device classes."""

from ._bench import SimulatedBench

__all__ = ["SimulatedBench"]
