"""How a run's weights were made."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ForestRecord:
    """The settings that the forest for being at risk was grown with, and what it found."""

    trees: int
    draws: int
    min_leaf: int
    max_depth: int
    max_features: float
    seed: int
    buckets: int
    pools: int
    tasks: int
    always_drawn: int
    """How many subjects every tree drew."""
    importance: dict[str, float]
    """Each predictor's share of the fall in impurity, by column."""
    outcome_trees: int = 0
    """The size of the second forest, which predicts the pseudo-observations."""


@dataclass(frozen=True)
class MixturePart:
    """One of the candidate rates, and its multiplier in the mixture."""

    rate: str
    """`constant`, `whole` (no fading), `shrunk` or `unshrunk`."""
    half_life: float | None
    """In `windows.unit` of time at risk. None where nothing fades."""
    weight: float


@dataclass(frozen=True)
class Memory:
    """Whether recent onsets predict the next one better than the whole history does."""

    recent: bool = False
    """If so, the mixture has replaced `history_event_rate`."""
    mixture: tuple[MixturePart, ...] = ()
    """The parts with a positive weight. Empty where no memory was learnt."""
    mean_rate: float | None = None
    """λ: onsets per unit of time at risk, within windows."""
    gain: float | None = None
    """In log likelihood, over the best mixture of rates that do not fade."""
    onsets: int = 0
    """How many onsets the mixture was learnt from."""
