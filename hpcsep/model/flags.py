"""Why a sample or a channel is left out. The values are stored in Level 2 and never change."""

from enum import IntFlag


class SampleFlag(IntFlag):
    """The reasons why a time sample of a sideband is left out. A good sample has none of these bits."""

    DROPOUT = 1
    GLITCH = 2
    JUMP = 4
    POINTING = 8
    TRIMMED = 16
    TURNAROUND = 32
    LOST_SIDEBAND = 64
    DIODE = 128  # the noise diode was being switched


class ChannelFlag(IntFlag):
    """The reasons why a channel is left out for a whole scan. A good channel has none of these bits."""

    FIXED_CUT = 1
    ALIASED = 2
    DEAD = 4
    NO_CALIBRATION = 8
    NOISY = 16
    INTERFERENCE = 32
    CORRELATED = 64
    EXCLUDED = 128
    TSYS_SPIKE = 256  # only the masked linear filter sets this
    JOB_MASK = 512


def cause_name(flag: IntFlag) -> str:
    """Return the flag's name in words, as records and reports give it."""
    words = str(flag.name).lower().replace("_", " ")
    return f"{words} channels" if isinstance(flag, ChannelFlag) and "_" not in str(flag.name) else words


# The causes of losses that the job or the instrument asks for. They are no sign of a fault.
ROUTINE_CAUSES = frozenset(
    [
        *(cause_name(ChannelFlag[name]) for name in ("FIXED_CUT", "ALIASED", "JOB_MASK", "TSYS_SPIKE")),
        *(cause_name(SampleFlag[name]) for name in ("TRIMMED", "TURNAROUND", "DIODE")),
    ]
)
