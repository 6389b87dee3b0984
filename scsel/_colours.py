"""Colours by which clusters can be told apart."""

from functools import cache

import numpy as np
from scipy.spatial.distance import pdist

#: From linear red, green and blue to cone responses, and from their cube roots to Ottosson's Oklab,
#: in which distances are as the eye sees them.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)
#: Lighter dots vanish on white, and darker ones look black. Grey is for cells without a label.
_LIGHTNESS = (0.42, 0.84)
_CHROMA = (0.06, 0.19)
#: Okabe and Ito's blue and vermilion come first, since most figures have at least two clusters.
_FIRST = ((0, 0.45, 0.7), (0.84, 0.37, 0))


def distinct_colours(n_clusters: int) -> list[str]:
    """Each is as far as can be from all before it."""
    colours = _palette()
    return [colours[number % len(colours)] for number in range(n_clusters)]


def least_distance(colours: np.ndarray) -> float:
    """Between any two rows of red, green and blue. Under 0.04, small dots look alike."""
    return float(pdist(_oklab(colours)).min(initial=1))


@cache
def _palette() -> list[str]:
    steps = np.linspace(0, 1, 12)
    colours = np.vstack([_FIRST, np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)])
    places = _oklab(colours)
    lightness, chroma = places[:, 0], np.linalg.norm(places[:, 1:], axis=1)
    is_fit = (lightness.clip(*_LIGHTNESS) == lightness) & (chroma.clip(*_CHROMA) == chroma)
    distances = np.where(is_fit, np.inf, 0)
    order: list[int] = []
    while distances.any():
        order.append(len(order) if len(order) < len(_FIRST) else int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[order[-1]], axis=1))
    return ["#" + bytes(own).hex() for own in np.round(255 * colours[order]).astype(np.uint8)]


def _oklab(colours: np.ndarray) -> np.ndarray:
    return np.cbrt(colours**2.2 @ _TO_CONES.T) @ _TO_OKLAB.T
