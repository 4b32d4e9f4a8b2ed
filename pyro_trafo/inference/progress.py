"""Progress bars."""

from tqdm.auto import tqdm


def progress_bar(total: int, label: str, wanted: bool | None) -> tqdm:
    """Unless asked for or against, a bar appears once the work has taken two seconds, and leaves no trace."""
    return tqdm(total=total, desc=label, disable=wanted is False, delay=0 if wanted else 2, leave=bool(wanted))
