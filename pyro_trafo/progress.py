"""Progress bars."""

import sys

from tqdm.auto import tqdm


def progress_bar(total: int, label: str, wanted: bool | None) -> tqdm:
    """Unless asked for or against, a bar appears once the work has taken two seconds, and leaves no trace."""
    if wanted is not None:
        return tqdm(total=total, desc=label, disable=not wanted)
    # A log file keeps every redrawing of the bar.
    is_live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=label, delay=2, leave=False, mininterval=0.1 if is_live else 10, maxinterval=30)
