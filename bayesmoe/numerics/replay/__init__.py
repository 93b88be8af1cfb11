"""Running a NumPy function again and again without the interpreter.

On a small book, a gradient is a few hundred NumPy calls that cost more to make than to run. So the
function is called once on arrays that record what is done to them, and a compiled loop replays the
record. The engine is still written once, in NumPy, and the loop is compiled once for all models.
The environment variable `BAYESMOE_REPLAY=0` turns this off.

`recording` writes instructions on a `tape`, `replaying` prunes them and lays out their memory, and
`machine` is the loop.
"""

from bayesmoe.numerics.replay.recording import Recorded, opaque
from bayesmoe.numerics.replay.replaying import Density, Replay, replayed

__all__ = ["Density", "Recorded", "Replay", "opaque", "replayed"]
