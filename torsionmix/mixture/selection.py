"""Choose the number of components along one path of growing mixtures."""

import numpy as np
import pandas as pd

from torsionmix.mixture.em import Fit
from torsionmix.mixture.search import Search


def select_size(search: Search) -> tuple[Fit, pd.DataFrame]:
    """Return the fit with the best score, and the score of each size tried."""
    fits, scores = [search.start(1, 5)], []
    total = search.sketch.weights.sum()
    p = search.sketch.n_angles
    while True:
        k = len(fits[-1].mixture)
        scores.append(fits[-1].objective - k * (p + 0.5) * np.log(total) / total)
        if len(scores) - np.argmax(scores) > 3 or k >= len(search.sketch):
            break
        fits.append(search.improve(search.grow(fits[-1], k + max(k // 4, 1)), 1))
    curve = pd.DataFrame({"n_components": [len(fit.mixture) for fit in fits], "score": scores})
    return fits[np.argmax(scores)], curve
