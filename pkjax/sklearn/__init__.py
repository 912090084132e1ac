"""`pk.fit` as a scikit-learn estimator. It needs the extra: `pip install "pkjax[sklearn]"`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pkjax.sklearn.clusterer import Clusterer

__all__ = ["Clusterer"]


def __getattr__(name: str) -> Any:
    """On first use, so that `from pkjax import *` works without scikit-learn."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from pkjax.sklearn.clusterer import Clusterer
    except ImportError as error:
        if not (error.name or "").startswith("sklearn"):
            raise
        raise ImportError(
            'Clusterer needs scikit-learn 1.6 or later. Run pip install "pkjax[sklearn]".'
        ) from error
    return Clusterer
