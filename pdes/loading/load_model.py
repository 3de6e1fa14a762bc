"""`pdes.load`: a MODEL of the command line, from Python."""

from typing import TYPE_CHECKING, Any

from pdes.files.text import FilePath
from pdes.loading import sources

if TYPE_CHECKING:
    from pdes import Model


def load(model: FilePath, /, **settings: Any) -> "Model":
    """Build the model that a built-in name or a file describes, as `pdes run` does.

    Args:
        model: A name that `pdes models` lists, or a file: Python, a queueing network or a graph.
        **settings: The model's parameters, as in `pdes.load("backbone", nodes=500)`.
    """
    return sources.build(sources.load(model), settings)
