"""The ``sigma`` and ``covariance`` arguments."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core.numerics.noise import Noise, median_sigma, sample_sigma
from . import limits
from .arguments import positive

Sigma = float | Literal["median", "sample"] | None
Covariance = ArrayLike | Literal["pair"] | None

_ESTIMATORS = {"median": median_sigma, "sample": sample_sigma}


def check_noise(sigma: Any, covariance: Any) -> None:
    """The checks that need no data."""
    if sigma is not None and covariance is not None:
        raise ValueError("sigma and covariance both describe the noise. Pass only one of them.")
    if sigma is not None and not (isinstance(sigma, str) and sigma in _ESTIMATORS):
        positive("sigma", sigma, ', "median" or "sample"')
    if isinstance(covariance, str) and covariance != "pair":
        raise ValueError(f'covariance is {covariance!r}. Pass a matrix or "pair".')


def read_noise(sigma: Any, covariance: Any, points: np.ndarray, default: str) -> tuple[Noise, str]:
    """The noise model and its name: "known", "median", "sample", "matrix" or "pair"."""
    check_noise(sigma, covariance)
    if sigma is None and covariance is None:
        sigma, covariance = (None, default) if default == "pair" else (default, None)
    if isinstance(sigma, str):
        estimate = _ESTIMATORS[sigma](points)
        if not estimate > 1e-14 * max(points.max(), -points.min()):
            raise ValueError(
                f"The {sigma} estimate of sigma is zero, because most values in the embedding "
                "are identical, as in sparse counts. Cluster a dense embedding such as that of "
                'scsel.tl.preprocess, or pass a number as sigma, or covariance="pair".'
            )
        return Noise(sigma=estimate), sigma
    if sigma is not None:
        return Noise(sigma=float(sigma)), "known"
    limits.COVARIANCE.check(points.shape[1], "Cluster a smaller embedding, or pass sigma.")
    if isinstance(covariance, str):
        return Noise(), "pair"
    return Noise(covariance=_covariance_matrix(covariance, points.shape[1])), "matrix"


def noise_params(noise: Noise, name: str, points: np.ndarray) -> dict[str, Any]:
    """What is stored about the null law of a test in all directions."""
    return {
        "df": points.shape[1],
        "noise": name,
        "sigma": noise.sigma,
        "covariance": noise.covariance,
    }


def _covariance_matrix(covariance: Any, size: int) -> np.ndarray:
    if np.shape(covariance) != (size, size):
        raise ValueError(
            f"covariance has shape {np.shape(covariance)}, but the embedding has {size} "
            f"dimensions. Pass a {size} x {size} matrix."
        )
    matrix = np.array(covariance.toarray() if hasattr(covariance, "toarray") else covariance, float)
    if not np.isfinite(matrix).all():
        raise ValueError("covariance has NaN or infinite entries. Pass a finite matrix.")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("covariance is not symmetric. Pass the covariance itself, not a factor.")
    matrix = (matrix + matrix.T) / 2
    try:
        # A pivot that is zero but for rounding lets a singular matrix through.
        definite = (np.diag(np.linalg.cholesky(matrix)) ** 2 > 1e-12 * np.diag(matrix)).all()
    except np.linalg.LinAlgError:
        definite = False
    if not definite:
        raise ValueError(
            "covariance is not positive definite. Add a small multiple of the identity matrix, "
            'or pass covariance="pair".'
        )
    return matrix
