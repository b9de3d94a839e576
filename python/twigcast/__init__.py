"""Match XML against many XPaths in one pass over each document.

>>> alerts = Filter({"large": "/order[total > 1000]"})
>>> alerts.match(b"<order><total>1276</total></order>").ids
['large']
"""

from ._native import (
    DocumentError,
    Explanation,
    Filter,
    Matches,
    Scan,
    XPathError,
    XPathWarning,
    __version__,
    explain,
)

__all__ = [
    "DocumentError",
    "Explanation",
    "Filter",
    "Matches",
    "Scan",
    "XPathError",
    "XPathWarning",
    "__version__",
    "explain",
]
