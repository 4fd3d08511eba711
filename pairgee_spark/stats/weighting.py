"""From the forests' predictions to a row's weight and its augmented outcome."""

import numpy as np


def probability_at_risk(predicted: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The forest's prediction, or else the `share` at risk in the row's window.

    The share stands where everyone or nobody is at risk. It also stands for a subject whom every
    tree drew, and whose prediction is NaN: any tree's answer would echo the subject's own state.
    """
    return np.where((share == 0) | (share == 1) | np.isnan(predicted), share, predicted)


def weight(at_risk: np.ndarray, probability: np.ndarray, floor: float) -> np.ndarray:
    """The inverse probability of being at risk on a row that is, and 0 on the others."""
    return at_risk / np.maximum(probability, floor)


def augmented(pseudo: np.ndarray, expected: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """y* = m + weight·(pseudo − m), which is m itself on a row that is not at risk.

    Its mean is right if either the weights or m are, and errors in both count only through their
    product (Robins, Rotnitzky and Zhao 1994).
    """
    return expected + np.where(weight > 0, weight * (pseudo - expected), 0.0)
