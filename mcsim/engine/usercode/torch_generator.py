"""Seeding, saving and restoring torch's random generators on the CPU.

They are Mersenne twisters. `manual_seed` uses only 32 bits of its argument, of which about a
hundred would repeat among a million replications. So this module sets the whole state instead.

torch is never imported here: it is used only if the user's code has imported it.
Do not change how bits become a state: stored results could not be reproduced.
"""

import hashlib
import struct
import sys

import numpy as np

from mcsim.common.types import UserValue

# The format of `Generator.get_state`, which torch keeps because checkpoints hold it. It has a
# header, then the twister's words in 8 bytes each, then normal variates that were drawn in advance.
_STATE_BYTES = 5056
_HEADER = struct.Struct("=QiiQ")  # `initial_seed`, words left + 1, whether seeded, the next word
_WORDS = 624


class TorchGenerator:
    """One `torch.Generator` on the CPU."""

    def __init__(self, generator: UserValue) -> None:
        self.generator = generator
        # The tensor and the array of words are views of the same bytes.
        self._bytes = bytearray(_STATE_BYTES)
        self._words = np.frombuffer(self._bytes, np.uint64, _WORDS, offset=_HEADER.size)
        torch = sys.modules["torch"]
        self._tensor = torch.frombuffer(self._bytes, dtype=torch.uint8)

    def seed(self, bits: bytes) -> None:
        """Fill the generator's whole state from `bits`."""
        # Code may derive further seeds from `initial_seed`, so that must vary as well.
        initial_seed = int.from_bytes(bits[:8]) >> 1
        _HEADER.pack_into(self._bytes, 0, initial_seed, 1, True, 0)
        self._words[:] = np.frombuffer(hashlib.shake_128(bits).digest(4 * _WORDS), "<u4")
        self.generator.set_state(self._tensor)

    def get_state(self) -> np.ndarray:
        """Return a copy of the generator's state."""
        return self.generator.get_state().numpy()

    def set_state(self, state: np.ndarray) -> None:
        """Restore a state that `get_state` has returned."""
        self.generator.set_state(sys.modules["torch"].from_numpy(state))


def default_torch_generator() -> UserValue:
    """Return the generator behind functions such as `torch.randn`, or None without torch."""
    if "torch.random" not in sys.modules:  # then "torch" is at most a module that loads lazily
        return None
    return getattr(sys.modules.get("torch"), "default_generator", None)


def is_own_torch_generator(value: UserValue) -> bool:
    """Return whether a value is a `torch.Generator` on the CPU, other than the default one."""
    default = default_torch_generator()
    if default is None or value is default:
        return False
    return issubclass(type(value), type(default)) and value.device.type == "cpu"
