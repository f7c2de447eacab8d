"""The most angles and draws that are accepted, and the check that they fit in memory."""

from torsionmix._errors import InputError
from torsionmix._memory import check_memory
from torsionmix._wording import counted

MAX_ANGLES = 1000
"""The most angles in a mixture. Time grows as the cube of their number."""
MAX_COUPLED_ANGLES = 4000
"""The most coupled angles of one distribution that are integrated or drawn, which takes minutes."""
MAX_DRAWN_VALUES = 10**9
"""The most numbers that one call draws, counting a label for each row: 8 GB."""


def check_angle_count(n_angles: int) -> None:
    """Refuse more angles than the limit."""
    if n_angles > MAX_ANGLES:
        raise InputError(
            f"{n_angles:,} angles are over the limit of {MAX_ANGLES:,}; choose fewer, such as "
            "those of the backbone or of one domain, and check that each row is one observation"
        )


def check_coupled_count(n_angles: int) -> None:
    """Refuse to integrate or draw more coupled angles than the limit."""
    if n_angles > MAX_COUPLED_ANGLES:
        raise InputError(
            f"{n_angles:,} coupled angles are over the limit of {MAX_COUPLED_ANGLES:,} that can be "
            "integrated or drawn; choose fewer, or leave out lam"
        )


def check_draw_count(n_draws: int, n_angles: int) -> None:
    """Refuse more draws than the limit, or than memory holds."""
    what, n_values = f"{n_draws:,} draws of {counted(n_angles, 'angle')}", n_draws * (n_angles + 1)
    remedy = "draw them in batches, as `torsionmix sample` does"
    if n_values > MAX_DRAWN_VALUES:
        raise InputError(
            f"{what} are over the limit of {MAX_DRAWN_VALUES // (n_angles + 1):,} in one call, as "
            f"they would take {8e-9 * n_values:,.0f} GB of memory; {remedy}"
        )
    check_memory(8 * n_values, what, remedy)
