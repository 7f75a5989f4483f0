"""MMI and minimum error, the frame-level term, and the direct and indirect differential."""

from kaldiext.criteria.criterion import Criterion

__all__ = ["Criterion"]
