"""fMLLR, MLLR and both at once under a SPAM model (the SPAM paper's section 2).

The rows are not independent there, so the whole transform is found by quasi-Newton.
"""

from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array


@dataclass(frozen=True)
class JointProblem:
    """The auxiliary function for estimating fMLLR and MLLR together under a SPAM model.

    It is the EM bound for x -> A x + c and mean -> B mean, with V = [A, c, -B]:

    Q(V) = count log |det A| - sum over k of trace(S_k V Z_k V') / 2
    """

    count: float
    basis: Array  #: The basis matrices S_k of the precisions.
    scatters: Array  #: The joint scatters Z_k, from Moments.joint.

    def identity(self) -> Array:
        """Return the V that changes neither the features nor the means."""
        dim = self.basis.shape[1]
        return np.hstack([np.eye(dim, dim + 1), -np.eye(dim)])

    def value_and_gradient(self, matrix: Array) -> tuple[float, Array]:
        """Return Q and dQ/dV at V = `matrix`."""
        dim = len(matrix)
        pulled = np.tensordot(self.basis, matrix @ self.scatters, ([0, 2], [0, 1]))
        value = self.count * np.linalg.slogdet(matrix[:, :dim])[1] - (pulled * matrix).sum() / 2
        pulled[:, :dim] -= self.count * np.linalg.inv(matrix[:, :dim]).T
        return float(value), -pulled

    def solve(self, features: bool, means: bool, iterations: int = 100) -> Array:
        """Return the V that maximises Q. A changes only if `features`, and B only if `means`."""
        from scipy.optimize import minimize

        start = self.identity()
        dim = len(start)
        free = np.repeat([features, True, means], [dim, 1, dim])
        # The curvature is close to (mean precision) x (mean scatter), so search where that is
        # round.
        precision = np.tensordot(self.scatters[:, dim, dim], self.basis, 1) / self.count
        left = np.linalg.inv(np.linalg.cholesky(precision)).T
        shares = np.einsum("kij,ji->k", self.basis, np.linalg.inv(precision)) / dim
        scatter = np.tensordot(shares, self.scatters, 1)[np.ix_(free, free)] / self.count
        right = np.linalg.inv(np.linalg.cholesky(scatter + 1e-6 * np.diag(np.diag(scatter))))

        def matrix_at(point: Array) -> Array:
            matrix = start.copy()
            matrix[:, free] += left @ point.reshape(dim, -1) @ right
            return matrix

        def loss(point: Array) -> tuple[float, Array]:
            value, gradient = self.value_and_gradient(matrix_at(point))
            return -value / self.count, -(left.T @ gradient[:, free] @ right.T).ravel() / self.count

        origin = np.zeros(dim * free.sum())
        found = minimize(loss, origin, jac=True, method="L-BFGS-B", options={"maxiter": iterations})
        return matrix_at(found.x)
